/*
 * Chunks go in before whatever refers to them. That puts all that a restore reads first (the top
 * of the index, the hot set, the machine state and the section table) just before the footer.
 */
#include "snapshot-format/write/trailer.h"

#include <stdlib.h>
#include <string.h>

#include "snapshot-format/layout/codec.h"

static int add_chunk(struct buffer *metadata, const void *raw, size_t raw_bytes,
		     struct disk_ref *ref, struct error *err)
{
	size_t offset = metadata->size_bytes;

	*ref = (struct disk_ref){ 0 };
	if (!raw_bytes)
		return 0;
	if (codec_encode(NULL, BLOCK_LZ4, raw, raw_bytes, metadata, err))
		return -1;
	ref->offset = offset;
	ref->raw_bytes = raw_bytes;
	ref->stored_bytes = metadata->size_bytes - offset;
	ref->checksum = checksum(metadata->data + offset, ref->stored_bytes);
	return 0;
}

/* Adds the part of the index that has these sorted blocks under it. */
/* NOLINTNEXTLINE(misc-no-recursion): as deep as the index has levels */
static int add_index(struct buffer *metadata, const struct disk_block *blocks, size_t count,
		     unsigned int level, struct disk_ref *ref, struct error *err)
{
	struct disk_ref children[INDEX_FANOUT] = { 0 };

	if (!level || !count)
		return add_chunk(metadata, blocks, count * sizeof(*blocks), ref, err);
	for (size_t first = 0, end = 0; first < count; first = end) {
		uint64_t child = blocks[first].window / index_span(level - 1);

		while (end < count && blocks[end].window / index_span(level - 1) == child)
			end++;
		if (add_index(metadata, blocks + first, end - first, level - 1,
			      &children[child % INDEX_FANOUT], err))
			return -1;
	}
	return add_chunk(metadata, children, sizeof(children), ref, err);
}

static int by_first_page(const void *a, const void *b)
{
	const struct disk_block *left = a, *right = b;

	if (left->window != right->window)
		return left->window < right->window ? -1 : 1;
	return (int)mask_first(left->pages) - (int)mask_first(right->pages);
}

static int build_metadata(struct buffer *metadata, const struct snapshot_spec *spec,
			  struct body *body, struct disk_ref *table, struct error *err)
{
	struct buffer *blocks = &body->blocks;
	size_t count = blocks->size_bytes / sizeof(struct disk_block);
	struct disk_section sections[] = {
		{ .type = SECTION_INDEX },   { .type = SECTION_HOT_SET },
		{ .type = SECTION_MACHINE }, { .type = SECTION_PARENT },
		{ .type = SECTION_ANNEXES },
	};

	if (spec->machine.size_bytes > MAX_MACHINE_BYTES)
		return fail(err, E2BIG, "the machine state is larger than a snapshot can hold");
	if (count)
		qsort(blocks->data, count, sizeof(struct disk_block), by_first_page);
	if (add_index(metadata, (const void *)blocks->data, count, INDEX_ROOT_LEVEL,
		      &sections[0].chunk, err) ||
	    add_chunk(metadata, spec->hot.batches, spec->hot.batch_count * sizeof(struct hot_batch),
		      &sections[1].chunk, err) ||
	    add_chunk(metadata, spec->machine.data, spec->machine.size_bytes, &sections[2].chunk,
		      err) ||
	    add_chunk(metadata, spec->parent_link.data, spec->parent_link.size_bytes,
		      &sections[3].chunk, err) ||
	    add_chunk(metadata, body->annexes, spec->annex_count * sizeof(*body->annexes),
		      &sections[4].chunk, err))
		return -1;
	return add_chunk(metadata, sections,
			 sizeof(sections) - (spec->annex_count ? 0 : sizeof(*sections)), table,
			 err);
}

static int write_copies(struct output *output, const void *data, size_t size_bytes,
			struct error *err)
{
	for (unsigned int i = 0; i < COPIES; i++) {
		if (output_write(output, data, size_bytes, err))
			return -1;
	}
	return 0;
}

int trailer_write(struct output *output, const struct snapshot_spec *spec, struct body *body,
		  uint8_t id[SNAPSHOT_ID_BYTES], struct error *err)
{
	struct disk_footer footer = {
		.version = FORMAT_VERSION,
		.page_bytes = PAGE_BYTES,
		.required_features = (spec->parent_link.size_bytes ? FEATURE_PARENT : 0) |
				     (spec->annex_count ? FEATURE_ANNEXES : 0) |
				     (spec->has_images ? FEATURE_IMAGES : 0),
		.optional_features = spec->hot.is_broad ? FEATURE_BROAD_HOT_SET : 0,
		.page_count = spec->pages->page_count,
		.hot_bytes = body->hot_bytes,
	};
	struct buffer metadata = { 0 };
	struct identity *identity;
	int result = -1;

	if (build_metadata(&metadata, spec, body, &footer.sections, err) ||
	    write_copies(output, metadata.data, metadata.size_bytes, err))
		goto out;
	identity = identity_begin(footer.page_count, err);
	if (!identity)
		goto out;
	identity_add(identity, metadata.data, metadata.size_bytes);
	identity_end(identity, footer.id);
	memcpy(id, footer.id, SNAPSHOT_ID_BYTES);
	memcpy(footer.ram_id, spec->ram_id ?: footer.id, SNAPSHOT_ID_BYTES);

	memcpy(footer.magic, FOOTER_MAGIC, MAGIC_BYTES);
	footer.metadata_bytes = metadata.size_bytes;
	footer.total_bytes = output_size(output) - body->start_offset + COPIES * sizeof(footer);
	footer.checksum = checksum(&footer, offsetof(struct disk_footer, checksum));
	result = write_copies(output, &footer, sizeof(footer), err);
out:
	buffer_free(&metadata);
	return result;
}
