/*
 * What the page tables of this process say about a range of its memory. In MEMORY_SHARED a page
 * that is the cache's has not been written, and may be unmapped at any time, so it counts as
 * absent.
 */
#pragma once

#include "restore/pager/memory.h"

/* The most windows that pagemap_read() takes at once. */
#define PAGEMAP_BATCH_WINDOWS 32

struct pagemap {
	int fd;
	const uint8_t *memory;
	uint64_t page_count;
	enum memory_kind kind;
	bool skips_zero_page; /* only for memory whose pages the kernel may not merge */
};

int pagemap_open(struct pagemap *pagemap, const uint8_t *memory, uint64_t page_count,
		 enum memory_kind kind, struct error *err);
void pagemap_close(struct pagemap *pagemap);

/* Gives the pages that are present or in swap, for a batch of windows from this one. */
int pagemap_read(const struct pagemap *pagemap, uint64_t window,
		 uint64_t masks[PAGEMAP_BATCH_WINDOWS], struct error *err);

/* Adds all such pages to a set. In shared memory, all that were ever written are among them. */
int pagemap_find_present(const struct lazy_memory *memory, struct page_set *set, struct error *err);

/*
 * Under asynchronous write protection: adds those of them that are not protected, and protects each
 * in the same step, so that no write falls between the two.
 */
int pagemap_take_written(const struct lazy_memory *memory, struct page_set *set, struct error *err);

/*
 * Adds the pages that may have been written, and protects none. In shared memory those are all that
 * it has of its own. Other memory must be under asynchronous write protection.
 */
int pagemap_find_written(const struct lazy_memory *memory, struct page_set *set, struct error *err);

/* Under asynchronous write protection: adds the pages of its own that are not protected. */
int pagemap_find_unprotected(const struct lazy_memory *memory, struct page_set *set,
			     struct error *err);

/* Whether one page is among those. */
bool pagemap_is_written(const struct pagemap *pagemap, uint64_t page);

/* If so, protects it. Unlike the userfaultfd's own call, this never waits for the pager. */
void pagemap_protect(const struct pagemap *pagemap, uint64_t page);

/* Adds every page that is mapped, even if it is a cache's. */
int pagemap_find_mapped(const struct lazy_memory *memory, struct page_set *set, struct error *err);
