/* Divides shared memory into the ranges that are each one mapping. */
#pragma once

#include "restore/share/cache.h"

/* Each costs a restore some microseconds. Past this many, the rest of the memory is guarded. */
#define MAX_EXTENTS 1024

enum extent_kind {
	EXTENT_GUARDED, /* of a cache's file, where the pager decides on each page */
	EXTENT_DIRECT,	/* of a cache's file that is complete here, so the kernel maps it */
	EXTENT_ZERO,	/* anonymous memory, which is left to the kernel too */
};

struct extent {
	uint64_t first_page, end_page; /* whole windows, but for the end of the memory */
	enum extent_kind kind;
	unsigned int layer; /* whose cache has these windows */
};

/* They cover the memory, in order. */
struct extents {
	struct extent *list;
	size_t count;
};

/* NOLINTBEGIN(bugprone-macro-parentheses): it declares `extent` */
#define for_each_extent(extent, extents)                    \
	for (const struct extent *extent = (extents)->list; \
	     extent < (extents)->list + (extents)->count; extent++)
/* NOLINTEND(bugprone-macro-parentheses) */

/* Goes by what the caches hold now. With `guarded`, every extent is. */
int extents_plan(struct extents *extents, const struct share_layer *layers, size_t layer_count,
		 bool guarded, struct error *err);
void extents_free(struct extents *extents);

const struct extent *extents_find(const struct extents *extents, uint64_t window);

/* Whether the kernel gives the pages of a window without the pager. `extents` may be NULL. */
static inline bool extents_bypass_pager(const struct extents *extents, uint64_t window)
{
	return extents && extents_find(extents, window)->kind != EXTENT_GUARDED;
}

uint64_t extents_count_pages(const struct extents *extents, enum extent_kind kind);
