/* Reads checked bytes from a snapshot, and chunks of its metadata from either copy. */
#include "snapshot-format/read/layer.h"

#include <stdlib.h>

#include "snapshot-format/layout/codec.h"

/* LZ4 cannot expand more than this, so a larger claim is refused before memory is spent on it. */
#define MAX_LZ4_RATIO 255

int snapshot_read_bytes(struct snapshot *snapshot, void *data, size_t size_bytes, uint64_t offset,
			struct error *err)
{
	if (bytes_read(snapshot->bytes, data, size_bytes, offset, err))
		return -1;
	snapshot->top->pages.bytes_read += size_bytes;
	return 0;
}

static bool is_whole(const void *data, size_t size_bytes, uint64_t sum, const struct digest *proof)
{
	struct digest digest;

	if (checksum(data, size_bytes) != sum)
		return false;
	if (!proof)
		return true;
	digest = digest_of(data, size_bytes);
	return digest_equals(&digest, proof);
}

int snapshot_check_bytes(struct snapshot *snapshot, void *data, size_t size_bytes, uint64_t offset,
			 uint64_t sum, const struct digest *proof, struct error *err)
{
	int result;

	if (is_whole(data, size_bytes, sum, proof))
		return 1;
	result = bytes_read_again(snapshot->bytes, data, size_bytes, offset, err);
	return result > 0 ? is_whole(data, size_bytes, sum, proof) : result;
}

static int read_chunk_copy(struct snapshot *snapshot, const struct disk_ref *ref, unsigned int copy,
			   void *stored, void *raw, struct error *err)
{
	uint64_t offset = footer_metadata_offset(&snapshot->footer, copy) + ref->offset;
	int whole;

	if (snapshot_read_bytes(snapshot, stored, ref->stored_bytes, offset, err))
		return -1;
	whole = snapshot_check_bytes(snapshot, stored, ref->stored_bytes, offset, ref->checksum,
				     NULL, err);
	if (whole < 0)
		return -1;
	if (!whole ||
	    codec_decode(NULL, BLOCK_LZ4, stored, ref->stored_bytes, raw, ref->raw_bytes, err))
		return fail_damaged(err, snapshot, "both copies of its metadata");
	return 0;
}

int snapshot_read_chunk(struct snapshot *snapshot, const struct disk_ref *ref, size_t max_bytes,
			struct buffer *out, struct error *err)
{
	struct error other;
	void *stored;
	int result;

	out->size_bytes = 0;
	if (!ref->stored_bytes)
		return 0;
	if (!ref->raw_bytes || ref->raw_bytes > max_bytes ||
	    ref->raw_bytes / MAX_LZ4_RATIO > ref->stored_bytes ||
	    ref->stored_bytes > codec_chunk_bound(ref->raw_bytes) ||
	    !range_fits(ref->offset, ref->stored_bytes, snapshot->footer.metadata_bytes))
		return fail_damaged(err, snapshot, "a reference to its metadata");
	stored = buffer_reserve(out, ref->raw_bytes, err) ? allocate(ref->stored_bytes, err) : NULL;
	if (!stored)
		return -1;

	/* The second copy lies next to the footer, so it is the likelier to be cached. */
	result = read_chunk_copy(snapshot, ref, 1, stored, out->data, err);
	if (result && err->code != ENODATA) {
		result = read_chunk_copy(snapshot, ref, 0, stored, out->data, &other);
		/* It is damage only if both copies could be read. An outage is something else. */
		if (result && err->code == EBADMSG)
			*err = other;
	}
	free(stored);
	if (!result)
		out->size_bytes = ref->raw_bytes;
	return result;
}

int snapshot_read_section(struct snapshot *snapshot, enum section_type type, size_t max_bytes,
			  struct buffer *out, struct error *err)
{
	const struct {
		const struct digest *digest;
		const char *name;
	} sealed[SECTION_TYPES] = {
		[SECTION_HOT_SET] = { &snapshot->seal.hot_set, "its hot set" },
		[SECTION_MACHINE] = { &snapshot->seal.machine, "its machine's state" },
		[SECTION_PARENT] = { &snapshot->seal.link, "the link to its parent" },
	};
	struct digest digest;

	if (snapshot_read_chunk(snapshot, &snapshot->sections[type], max_bytes, out, err))
		return -1;
	if (!snapshot->pages.pin)
		return 0;
	digest = digest_of(out->data, out->size_bytes);
	if (!sealed[type].digest || !digest_equals(&digest, sealed[type].digest))
		return fail_unpinned(err, snapshot, sealed[type].name);
	return 0;
}
