/* Finds blocks in a snapshot's index, reading and checking only the chunks on the way. */
#pragma once

#include "snapshot-format/read/layer.h"

#define INDEX_CACHE_SLOTS 32

struct index_slot {
	bool filled;
	bool damaged;
	uint64_t number; /* which chunk of its level this is */
	struct buffer chunk;
	struct buffer proof; /* under a pin or a seal; see seal.h */
};

/* One thread's cache of the index, of bounded size. Start with all zeros but for the snapshot. */
struct index {
	struct snapshot *snapshot;
	const struct disk_seal *seal; /* to have proofs without a pin; may be NULL */
	struct index_slot slots[INDEX_ROOT_LEVEL + 1][INDEX_CACHE_SLOTS];
};

/*
 * Blocks that have been validated: their pages exist and do not overlap, and their bytes lie in
 * the file. The list lasts until the index is next used.
 */
struct block_list {
	const struct disk_block *blocks;
	const struct digest *proofs; /* one for each, or NULL */
	size_t count;
	bool damaged; /* this part of the index is lost, so nothing is known of its pages */
};

/* The blocks of the leaf that covers a window, and those of the window alone. */
int index_find_leaf(struct index *index, uint64_t window, struct block_list *list,
		    struct error *err);
int index_find_window(struct index *index, uint64_t window, struct block_list *list,
		      struct error *err);

/* Adds every page that a block names, or of which nothing is known. */
int index_find_pages(struct snapshot *snapshot, struct page_set *set, struct error *err);

void index_free(struct index *index);
