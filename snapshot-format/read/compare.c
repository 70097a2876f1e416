/*
 * Tells two snapshots apart by their indexes alone. It goes by the digests of their blocks, since a
 * guest could make a checksum match.
 */
#include "snapshot-format/read/index.h"
#include "snapshot-format/read/snapshot.h"

static bool has_twin(const struct block_list *list, const struct disk_block *block,
		     const struct digest *proof)
{
	for (size_t i = 0; i < list->count; i++) {
		if (list->blocks[i].pages == block->pages && list->blocks[i].kind == block->kind)
			return digest_equals(&list->proofs[i], proof);
	}
	return false;
}

static uint64_t find_unmatched(const struct block_list *list, const struct block_list *other)
{
	uint64_t mask = list->damaged ? WHOLE_WINDOW : 0;

	for (size_t i = 0; i < list->count; i++) {
		if (!list->proofs || !other->proofs ||
		    !has_twin(other, &list->blocks[i], &list->proofs[i]))
			mask |= list->blocks[i].pages;
	}
	return mask;
}

static int compare(struct index *one, struct index *other, struct page_set *set, struct error *err)
{
	for (uint64_t window = 0; window < set->window_count; window++) {
		struct block_list ours, theirs;

		if (index_find_window(one, window, &ours, err) ||
		    index_find_window(other, window, &theirs, err))
			return -1;
		page_set_add(set, window,
			     (find_unmatched(&ours, &theirs) | find_unmatched(&theirs, &ours)) &
				     window_mask(window, 0, other->snapshot->footer.page_count));
	}
	return 0;
}

/* One whose seal cannot be read is taken to have none. */
static void begin(struct index *index, struct snapshot *snapshot, struct disk_seal *seal)
{
	struct digest digest;
	struct error ignored;

	*index = (struct index){ .snapshot = snapshot };
	if (!snapshot_read_seal(snapshot, seal, &digest, &ignored) && !digest_is_none(&digest))
		index->seal = seal;
}

int snapshot_find_differences(struct snapshot *one, struct snapshot *other, struct page_set *set,
			      struct error *err)
{
	struct disk_seal seals[2];
	struct index ours, theirs;
	int result;

	begin(&ours, one, &seals[0]);
	begin(&theirs, other, &seals[1]);
	result = compare(&ours, &theirs, set, err);
	index_free(&ours);
	index_free(&theirs);
	return result;
}
