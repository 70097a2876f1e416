/* Gives shared memory its own copy of the pages that are about to be written. */
#pragma once

#include "restore/pager/memory.h"

/* A copy is a guess that costs memory. This is how many a clone makes unless it knows better. */
uint64_t unshare_limit_pages(const struct lazy_memory *memory);

/*
 * For the part of a hot set that bypasses the pager: copies the written pages, up to a limit, and
 * maps the other touched ones. It uses every CPU. Nothing may be writing to the memory or dropping
 * its pages, and after a failure nothing may use it again.
 */
int unshare_hot_set(struct lazy_memory *memory, const struct hot_set *hot, uint64_t limit_pages,
		    struct error *err);

/* Adds the pages that this or the pager may have copied, though nothing has written to them. */
void unshare_find_copies(const struct lazy_memory *memory, const struct hot_set *hot,
			 struct page_set *set);
