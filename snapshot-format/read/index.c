#include "snapshot-format/read/index.h"

#define NODE_BYTES (INDEX_FANOUT * sizeof(struct disk_ref))

static bool block_is_valid(const struct disk_block *block, const struct disk_footer *footer)
{
	uint64_t raw_bytes = mask_count(block->pages) * PAGE_BYTES;

	if (!block->pages || block->pages & ~window_mask(block->window, 0, footer->page_count))
		return false;
	switch (block->kind) {
	case BLOCK_BAD:
	case BLOCK_ZERO:
		return !block->stored_bytes;
	case BLOCK_RAW:
		if (block->stored_bytes != raw_bytes)
			return false;
		break;
	case BLOCK_LZ4:
	case BLOCK_ZSTD:
		if (!block->stored_bytes || block->stored_bytes > raw_bytes)
			return false;
		break;
	default:
		return false;
	}
	return block->offset >= sizeof(struct disk_header) &&
	       range_fits(block->offset, block->stored_bytes, footer_metadata_offset(footer, 0));
}

static bool leaf_is_valid(const struct index_slot *leaf, const struct disk_footer *footer)
{
	const struct disk_block *blocks = (const void *)leaf->chunk.data;
	uint64_t window = 0, taken = 0;

	if (leaf->chunk.size_bytes % sizeof(*blocks))
		return false;
	for (size_t i = 0; i < leaf->chunk.size_bytes / sizeof(*blocks); i++) {
		if (blocks[i].window / INDEX_FANOUT != leaf->number || blocks[i].window < window)
			return false;
		if (blocks[i].window > window)
			taken = 0;
		if (blocks[i].pages & taken || !block_is_valid(&blocks[i], footer))
			return false;
		window = blocks[i].window;
		taken |= blocks[i].pages;
	}
	return true;
}

static struct index_slot *slot_for(struct index *index, unsigned int level, uint64_t window)
{
	return &index->slots[level][window / index_span(level) % INDEX_CACHE_SLOTS];
}

static bool is_cached(struct index *index, unsigned int level, uint64_t window)
{
	const struct index_slot *slot = slot_for(index, level, window);

	return slot->filled && slot->number == window / index_span(level);
}

static bool proof_holds(const struct index_slot *slot, unsigned int level,
			const struct digest *wanted)
{
	size_t count = slot->chunk.size_bytes / sizeof(struct disk_block);
	struct digest digest = { 0 };

	if (!slot->chunk.size_bytes || !slot->proof.size_bytes)
		return !slot->chunk.size_bytes && !slot->proof.size_bytes && digest_is_none(wanted);
	if (level && slot->proof.size_bytes == INDEX_FANOUT * sizeof(struct disk_proof_ref))
		digest = seal_digest_node((const void *)slot->proof.data);
	else if (!level && slot->proof.size_bytes == count * sizeof(digest))
		digest = seal_digest_leaf((const void *)slot->chunk.data,
					  (const void *)slot->proof.data, count);
	return !digest_is_none(wanted) && digest_equals(&digest, wanted);
}

static const struct disk_seal *seal_of(const struct index *index)
{
	return index->snapshot->pages.pin ? &index->snapshot->seal : index->seal;
}

/* For a chunk that is valid in itself. The one above has been proved. */
static int prove(struct index *index, unsigned int level, uint64_t window, struct error *err)
{
	struct index_slot *slot = slot_for(index, level, window);
	struct disk_proof_ref ref = seal_of(index)->index;

	if (level < INDEX_ROOT_LEVEL) {
		const struct index_slot *parent = slot_for(index, level + 1, window);
		const struct disk_proof_ref *children = (const void *)parent->proof.data;

		ref = parent->proof.size_bytes ? children[slot->number % INDEX_FANOUT] :
						 (struct disk_proof_ref){ 0 };
	}
	if (!snapshot_read_chunk(index->snapshot, &ref.chunk,
				 MAX_LEAF_BLOCKS * sizeof(struct digest), &slot->proof, err))
		slot->damaged = !proof_holds(slot, level, &ref.digest);
	else if (err->code == EBADMSG)
		slot->damaged = true;
	else
		return -1;
	return 0;
}

/* Caches the chunk on one level of the way to a window. The one above is cached already. */
static int load_chunk(struct index *index, unsigned int level, uint64_t window, struct error *err)
{
	struct index_slot *slot = slot_for(index, level, window);
	struct disk_ref ref = index->snapshot->sections[SECTION_INDEX];
	size_t max_bytes = level ? NODE_BYTES : MAX_LEAF_BLOCKS * sizeof(struct disk_block);

	slot->filled = slot->damaged = false;
	slot->number = window / index_span(level);
	if (level < INDEX_ROOT_LEVEL) {
		const struct index_slot *parent = slot_for(index, level + 1, window);
		const struct disk_ref *children = (const void *)parent->chunk.data;

		slot->damaged = parent->damaged;
		ref = parent->chunk.size_bytes ? children[slot->number % INDEX_FANOUT] :
						 (struct disk_ref){ 0 };
	}

	if (snapshot_read_chunk(index->snapshot, &ref, max_bytes, &slot->chunk, err)) {
		if (err->code != EBADMSG)
			return -1;
		slot->damaged = true;
	} else if (slot->chunk.size_bytes) {
		slot->damaged = level ? slot->chunk.size_bytes != NODE_BYTES :
					!leaf_is_valid(slot, &index->snapshot->footer);
	}
	if (!slot->damaged && seal_of(index) && prove(index, level, window, err))
		return -1;
	if (slot->damaged)
		slot->chunk.size_bytes = slot->proof.size_bytes = 0;
	slot->filled = true;
	return 0;
}

int index_find_leaf(struct index *index, uint64_t window, struct block_list *list,
		    struct error *err)
{
	const struct index_slot *leaf = slot_for(index, 0, window);
	unsigned int missing = 0;

	while (missing <= INDEX_ROOT_LEVEL && !is_cached(index, missing, window))
		missing++;
	while (missing--) {
		if (load_chunk(index, missing, window, err))
			return -1;
	}
	list->blocks = (const void *)leaf->chunk.data;
	list->count = leaf->chunk.size_bytes / sizeof(struct disk_block);
	list->proofs = leaf->proof.size_bytes ? (const void *)leaf->proof.data : NULL;
	list->damaged = leaf->damaged;
	return 0;
}

/* The number of blocks that belong to earlier windows. */
static size_t count_before(const struct block_list *list, uint64_t window)
{
	size_t low = 0, high = list->count;

	while (low < high) {
		size_t middle = (low + high) / 2;

		if (list->blocks[middle].window < window)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

int index_find_window(struct index *index, uint64_t window, struct block_list *list,
		      struct error *err)
{
	size_t first;

	if (index_find_leaf(index, window, list, err))
		return -1;
	first = count_before(list, window);
	list->count = count_before(list, window + 1) - first;
	if (list->count)
		list->blocks += first;
	if (list->proofs)
		list->proofs += first;
	return 0;
}

int index_find_pages(struct snapshot *snapshot, struct page_set *set, struct error *err)
{
	struct index index = { .snapshot = snapshot };
	int result = 0;

	for (uint64_t window = 0; window < set->window_count; window += INDEX_FANOUT) {
		struct block_list list;

		result = index_find_leaf(&index, window, &list, err);
		if (result)
			break;
		for (size_t i = 0; i < list.count; i++)
			page_set_add(set, list.blocks[i].window, list.blocks[i].pages);
		if (list.damaged)
			page_set_add_range(set, window * WINDOW_PAGES,
					   MIN((window + INDEX_FANOUT) * WINDOW_PAGES,
					       snapshot->footer.page_count));
	}
	index_free(&index);
	return result;
}

void index_free(struct index *index)
{
	for (unsigned int level = 0; level <= INDEX_ROOT_LEVEL; level++) {
		for (unsigned int i = 0; i < INDEX_CACHE_SLOTS; i++) {
			buffer_free(&index->slots[level][i].chunk);
			buffer_free(&index->slots[level][i].proof);
		}
	}
}
