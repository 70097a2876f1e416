/*
 * Chunks go in before whatever refers to them. That puts all that a restore reads first (the top
 * of the index, the hot set, the machine state and the section table) just before the footer.
 */
#include "snapshot-format/write/trailer.h"

#include <stdlib.h>
#include <string.h>

#include "snapshot-format/layout/codec.h"
#include "snapshot-format/layout/seal.h"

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

/* Some sorted blocks, with their digests if the snapshot is sealed. */
struct span {
	const struct disk_block *blocks;
	const struct digest *proofs;
	size_t count;
};

static int add_leaf(struct buffer *metadata, struct span span, struct disk_ref *ref,
		    struct disk_proof_ref *proof, struct error *err)
{
	if (add_chunk(metadata, span.blocks, span.count * sizeof(*span.blocks), ref, err))
		return -1;
	if (!span.proofs)
		return 0;
	proof->digest = seal_digest_leaf(span.blocks, span.proofs, span.count);
	return add_chunk(metadata, span.proofs, span.count * sizeof(*span.proofs), &proof->chunk,
			 err);
}

/* Adds the part of the index that has these under it, each chunk with its proof beside it. */
/* NOLINTNEXTLINE(misc-no-recursion): as deep as the index has levels */
static int add_index(struct buffer *metadata, struct span span, unsigned int level,
		     struct disk_ref *ref, struct disk_proof_ref *proof, struct error *err)
{
	struct disk_proof_ref proofs[INDEX_FANOUT] = { 0 };
	struct disk_ref children[INDEX_FANOUT] = { 0 };

	if (!span.count)
		return 0;
	if (!level)
		return add_leaf(metadata, span, ref, proof, err);
	for (size_t first = 0, end = 0; first < span.count; first = end) {
		uint64_t child = span.blocks[first].window / index_span(level - 1);

		while (end < span.count && span.blocks[end].window / index_span(level - 1) == child)
			end++;
		if (add_index(metadata,
			      (struct span){ span.blocks + first,
					     span.proofs ? span.proofs + first : NULL,
					     end - first },
			      level - 1, &children[child % INDEX_FANOUT],
			      &proofs[child % INDEX_FANOUT], err))
			return -1;
	}
	if (span.proofs) {
		proof->digest = seal_digest_node(proofs);
		if (add_chunk(metadata, proofs, sizeof(proofs), &proof->chunk, err))
			return -1;
	}
	return add_chunk(metadata, children, sizeof(children), ref, err);
}

struct proven_block {
	struct disk_block block;
	struct digest proof;
};

static int by_first_page(const void *a, const void *b)
{
	const struct disk_block *left = a, *right = b;

	if (left->window != right->window)
		return left->window < right->window ? -1 : 1;
	return (int)mask_first(left->pages) - (int)mask_first(right->pages);
}

static int sort_blocks(struct body *body, struct span *span, struct error *err)
{
	struct disk_block *blocks = (void *)body->blocks.data;
	struct digest *proofs = body->is_sealed ? (void *)body->proofs.data : NULL;
	size_t count = body->blocks.size_bytes / sizeof(*blocks);
	struct proven_block *pairs = allocate(count * sizeof(*pairs), err);

	if (!pairs)
		return -1;
	for (size_t i = 0; i < count; i++)
		pairs[i] =
			(struct proven_block){ blocks[i], proofs ? proofs[i] : (struct digest){} };
	qsort(pairs, count, sizeof(*pairs), by_first_page);
	for (size_t i = 0; i < count; i++) {
		blocks[i] = pairs[i].block;
		if (proofs)
			proofs[i] = pairs[i].proof;
	}
	free(pairs);
	*span = (struct span){ blocks, proofs, count };
	return 0;
}

static void fill_seal(struct disk_seal *seal, const struct snapshot_spec *spec,
		      const struct body *body)
{
	seal->hot_set =
		digest_of(spec->hot.batches, spec->hot.batch_count * sizeof(struct hot_batch));
	seal->machine = digest_of(spec->machine.data, spec->machine.size_bytes);
	seal->link = digest_of(spec->parent_link.data, spec->parent_link.size_bytes);
	seal->parent = spec->parent_digest;
	memcpy(seal->annexes, body->annex_digests, sizeof(seal->annexes));
}

static int build_metadata(struct buffer *metadata, const struct snapshot_spec *spec,
			  struct body *body, struct disk_seal *seal, struct disk_ref *table,
			  struct error *err)
{
	const struct {
		enum section_type type;
		bool is_listed;
		const void *data;
		size_t size_bytes;
	} others[] = {
		{ SECTION_HOT_SET, true, spec->hot.batches,
		  spec->hot.batch_count * sizeof(struct hot_batch) },
		{ SECTION_MACHINE, true, spec->machine.data, spec->machine.size_bytes },
		{ SECTION_PARENT, true, spec->parent_link.data, spec->parent_link.size_bytes },
		{ SECTION_ANNEXES, spec->annex_count, body->annexes,
		  spec->annex_count * sizeof(*body->annexes) },
		{ SECTION_SEAL, body->is_sealed, seal, sizeof(*seal) },
	};
	struct disk_section sections[SECTION_TYPES] = { { .type = SECTION_INDEX } };
	size_t count = 1;
	struct span span;

	if (spec->machine.size_bytes > MAX_MACHINE_BYTES)
		return fail(err, E2BIG, "the machine state is larger than a snapshot can hold");
	if (sort_blocks(body, &span, err) ||
	    add_index(metadata, span, INDEX_ROOT_LEVEL, &sections->chunk, &seal->index, err))
		return -1;
	if (body->is_sealed)
		fill_seal(seal, spec, body);
	for (size_t i = 0; i < ARRAY_SIZE(others); i++) {
		if (!others[i].is_listed)
			continue;
		sections[count].type = others[i].type;
		if (add_chunk(metadata, others[i].data, others[i].size_bytes,
			      &sections[count++].chunk, err))
			return -1;
	}
	return add_chunk(metadata, sections, count * sizeof(*sections), table, err);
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
		.optional_features = (spec->hot.is_broad ? FEATURE_BROAD_HOT_SET : 0) |
				     (body->is_sealed ? FEATURE_SEAL : 0),
		.page_count = spec->pages->page_count,
		.hot_bytes = body->hot_bytes,
	};
	struct buffer metadata = { 0 };
	struct disk_seal seal = { 0 };
	struct identity *identity;
	int result = -1;

	if (build_metadata(&metadata, spec, body, &seal, &footer.sections, err) ||
	    write_copies(output, metadata.data, metadata.size_bytes, err))
		goto out;
	identity = identity_begin(footer.page_count, err);
	if (!identity)
		goto out;
	identity_add(identity, metadata.data, metadata.size_bytes);
	identity_end(identity, footer.id);
	memcpy(id, footer.id, SNAPSHOT_ID_BYTES);
	memcpy(footer.ram_id, spec->ram_id ?: footer.id, SNAPSHOT_ID_BYTES);
	if (body->is_sealed)
		body->digest = seal_digest_root(&footer, &seal);

	memcpy(footer.magic, FOOTER_MAGIC, MAGIC_BYTES);
	footer.metadata_bytes = metadata.size_bytes;
	footer.total_bytes = output_size(output) - body->start_offset + COPIES * sizeof(footer);
	footer.checksum = checksum(&footer, offsetof(struct disk_footer, checksum));
	result = write_copies(output, &footer, sizeof(footer), err);
out:
	buffer_free(&metadata);
	return result;
}
