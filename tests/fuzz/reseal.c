/*
 * libFuzzer's mutator for snapshots. It unpacks the tree of metadata, has one piece changed, and
 * puts the file together again with good checksums, as someone who meant harm would.
 */
#include "snapshot-format/layout/codec.h"
#include "snapshot-format/layout/seal.h"
#include "tests/fuzz/fuzz.h"

#define MAX_CHUNK_BYTES (64 * KIB)
#define MAX_CHUNKS	64

/* What a chunk holds. Those of the index go by their level. */
enum {
	HOLDS_SECTIONS = INDEX_ROOT_LEVEL + 1,
	HOLDS_OTHER,
	HOLDS_PROOF, /* plus its level; the seal starts as one above the root would */
	HOLDS_SEAL = HOLDS_PROOF + INDEX_ROOT_LEVEL + 1,
};

struct resealing {
	const uint8_t *file, *old_metadata;
	uint64_t body_bytes, old_metadata_bytes;
	struct buffer metadata;
	unsigned int chunk_count, victim;
};

/* Returns the next reference in a chunk and what that one holds, or NULL. */
static struct disk_ref *child(uint8_t *raw, size_t raw_bytes, int holds, size_t i, int *child_holds)
{
	struct disk_section *section = (struct disk_section *)raw + i;

	if (holds == HOLDS_SECTIONS && (i + 1) * sizeof(*section) <= raw_bytes) {
		*child_holds = section->type == SECTION_INDEX ? INDEX_ROOT_LEVEL : HOLDS_OTHER;
		if (section->type == SECTION_SEAL)
			*child_holds = HOLDS_SEAL;
		return &section->chunk;
	}
	*child_holds = holds - 1;
	if (holds > HOLDS_PROOF && (i + 1) * sizeof(struct disk_proof_ref) <= raw_bytes)
		return &((struct disk_proof_ref *)raw)[i].chunk;
	return holds && holds < HOLDS_SECTIONS && (i + 1) * sizeof(struct disk_ref) <= raw_bytes ?
		       (struct disk_ref *)raw + i :
		       NULL;
}

static void mend_reference(const struct resealing *work, struct disk_ref *ref)
{
	if (ref->stored_bytes &&
	    range_fits(ref->offset, ref->stored_bytes, work->metadata.size_bytes))
		ref->checksum = checksum(work->metadata.data + ref->offset, ref->stored_bytes);
}

static void mend_blocks(const struct resealing *work, struct disk_block *block, size_t count)
{
	for (; count--; block++) {
		if (range_fits(block->offset, block->stored_bytes, work->body_bytes))
			block->checksum = checksum(work->file + block->offset, block->stored_bytes);
	}
}

/* A reference that leads nowhere is left as it is. */
/* NOLINTNEXTLINE(misc-no-recursion): as deep as the index has levels */
static void reseal(struct resealing *work, struct disk_ref *ref, int holds)
{
	bool victim = work->chunk_count == work->victim;
	size_t raw_bytes = ref->raw_bytes;
	struct disk_ref *inner;
	int inner_holds;
	uint8_t *raw;

	if (!raw_bytes || raw_bytes > MAX_CHUNK_BYTES || work->chunk_count == MAX_CHUNKS ||
	    !range_fits(ref->offset, ref->stored_bytes, work->old_metadata_bytes))
		return;
	require(raw = malloc(MAX_CHUNK_BYTES));
	if (!codec_decode(NULL, BLOCK_LZ4, work->old_metadata + ref->offset, ref->stored_bytes, raw,
			  raw_bytes, &fuzz_err)) {
		work->chunk_count++;
		for (size_t i = 0; (inner = child(raw, raw_bytes, holds, i, &inner_holds)); i++)
			reseal(work, inner, inner_holds);
		/* Most tables are refused for any change of size, so half of the time they cannot
		 * grow. */
		if (victim)
			raw_bytes = LLVMFuzzerMutate(
				raw, raw_bytes,
				checksum(raw, raw_bytes) & 1 ? raw_bytes : MAX_CHUNK_BYTES);
		for (size_t i = 0; (inner = child(raw, raw_bytes, holds, i, &inner_holds)); i++)
			mend_reference(work, inner);
		mend_blocks(work, (void *)raw, holds ? 0 : raw_bytes / sizeof(struct disk_block));
		*ref = (struct disk_ref){ .offset = work->metadata.size_bytes,
					  .raw_bytes = raw_bytes };
		require(!codec_encode(NULL, BLOCK_LZ4, raw, raw_bytes, &work->metadata, &fuzz_err));
		ref->stored_bytes = work->metadata.size_bytes - ref->offset;
		mend_reference(work, ref);
	}
	free(raw);
}

static size_t assemble(const struct resealing *work, struct disk_footer *footer, uint8_t *file,
		       bool change_footer)
{
	const struct buffer *metadata = &work->metadata;
	struct identity *identity;
	uint8_t *end = file + work->body_bytes;

	footer->metadata_bytes = metadata->size_bytes;
	footer->total_bytes = work->body_bytes + COPIES * (metadata->size_bytes + sizeof(*footer));
	if (change_footer)
		LLVMFuzzerMutate((uint8_t *)footer, sizeof(*footer), sizeof(*footer));
	mend_reference(work, &footer->sections);
	require(identity = identity_begin(footer->page_count, &fuzz_err));
	identity_add(identity, metadata->data, metadata->size_bytes);
	identity_end(identity, footer->id);
	footer->checksum = checksum(footer, offsetof(struct disk_footer, checksum));
	for (unsigned int i = 0; i < COPIES; i++)
		end = mempcpy(end, metadata->data, metadata->size_bytes);
	for (unsigned int i = 0; i < COPIES; i++)
		end = mempcpy(end, footer, sizeof(*footer));
	return end - file;
}

size_t LLVMFuzzerCustomMutator(uint8_t *data, size_t size_bytes, size_t max_bytes,
			       unsigned int seed)
{
	enum {
		ANY_BYTES,
		FOOTER,
		BODY,
		CHUNK,
		CHOICES = 12
	} choice = MIN(seed % CHOICES, CHUNK);
	struct resealing work = { .file = data, .victim = MAX_CHUNKS };
	struct disk_footer footer;
	struct disk_ref root;

	if (choice == ANY_BYTES || size_bytes < COPIES * sizeof(footer))
		return LLVMFuzzerMutate(data, size_bytes, max_bytes);
	memcpy(&footer, data + size_bytes - sizeof(footer), sizeof(footer));
	if (footer.total_bytes != size_bytes ||
	    footer.metadata_bytes >= size_bytes / COPIES - sizeof(footer))
		return LLVMFuzzerMutate(data, size_bytes, max_bytes);
	work.body_bytes = footer_metadata_offset(&footer, 0);
	work.old_metadata = data + work.body_bytes;
	work.old_metadata_bytes = footer.metadata_bytes;
	if (choice == BODY)
		LLVMFuzzerMutate(data, work.body_bytes, work.body_bytes);

	/* The first pass only counts the chunks. */
	root = footer.sections;
	reseal(&work, &root, HOLDS_SECTIONS);
	if (choice == CHUNK && work.chunk_count)
		work.victim = seed / CHOICES % work.chunk_count;
	work.chunk_count = work.metadata.size_bytes = 0;
	reseal(&work, &footer.sections, HOLDS_SECTIONS);
	if (work.chunk_count &&
	    work.body_bytes + COPIES * (work.metadata.size_bytes + sizeof(footer)) <= max_bytes)
		size_bytes = assemble(&work, &footer, data, choice == FOOTER);
	else
		size_bytes = LLVMFuzzerMutate(data, size_bytes, max_bytes);
	buffer_free(&work.metadata);
	return size_bytes;
}
