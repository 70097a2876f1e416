/* What the page tables of this process say about a range of its memory. */
#pragma once

#include "snapshot-format/window.h"

/* The most windows that pagemap_read() takes at once. */
#define PAGEMAP_BATCH_WINDOWS 32

struct pagemap {
	int fd;
	const uint8_t *memory;
	uint64_t page_count;
	bool huge; /* hugetlbfs; the owner may set this after opening */
};

int pagemap_open(struct pagemap *pagemap, const uint8_t *memory, uint64_t page_count,
		 struct error *err);
void pagemap_close(struct pagemap *pagemap);

/*
 * Gives the masks of the pages that are present or in swap, for a batch of windows from this one.
 */
int pagemap_read(const struct pagemap *pagemap, uint64_t window,
		 uint64_t masks[PAGEMAP_BATCH_WINDOWS], struct error *err);

/* Adds all such pages to a set. */
int pagemap_find_present(const struct pagemap *pagemap, struct page_set *set, struct error *err);

/*
 * Under asynchronous write protection: adds those of them that are not protected, and protects each
 * in the same step, so that no write falls between the two.
 */
int pagemap_take_written(const struct pagemap *pagemap, struct page_set *set, struct error *err);
