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

int snapshot_check_bytes(struct snapshot *snapshot, void *data, size_t size_bytes, uint64_t offset,
			 uint64_t sum, struct error *err)
{
	int result = checksum(data, size_bytes) == sum;

	if (!result &&
	    (result = bytes_read_again(snapshot->bytes, data, size_bytes, offset, err)) > 0)
		return checksum(data, size_bytes) == sum;
	return result;
}

static int read_chunk_copy(struct snapshot *snapshot, const struct disk_ref *ref, unsigned int copy,
			   void *stored, void *raw, struct error *err)
{
	uint64_t offset = footer_metadata_offset(&snapshot->footer, copy) + ref->offset;
	int whole;

	if (snapshot_read_bytes(snapshot, stored, ref->stored_bytes, offset, err))
		return -1;
	whole = snapshot_check_bytes(snapshot, stored, ref->stored_bytes, offset, ref->checksum,
				     err);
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
