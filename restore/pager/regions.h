/* Which pages of a source belong at which addresses. */
#pragma once

#include "snapshot-format/base/window.h"

/* As many mappings as Linux lets a process have by default. */
#define MAX_REGIONS 65536

struct region {
	uint64_t host_addr;
	uint64_t first_page;
	uint64_t page_count;
	bool huge; /* hugetlbfs, with pages of 2 MiB */
};

/* Sorted by first page, which no move changes. Neither pages nor addresses overlap. */
struct region_map {
	size_t count;
	struct region regions[MAX_REGIONS];
};

/* Takes untrusted regions in any order. */
int region_map_init(struct region_map *map, const struct region *regions, size_t count,
		    uint64_t page_count, struct error *err);

/* Returns the region that has an address, and the page there, or NULL. */
const struct region *region_map_find(const struct region_map *map, uint64_t host_addr,
				     uint64_t *page);

/* The first region that ends after this page, or the end of the array. */
const struct region *region_map_from(const struct region_map *map, uint64_t page);

static inline bool region_map_has(const struct region_map *map, const struct region *region,
				  uint64_t window)
{
	return region < map->regions + map->count && page_window(region->first_page) <= window;
}

/* NOLINTBEGIN(bugprone-macro-parentheses): it declares `region` */
#define for_each_region_in_window(region, map, window)                                  \
	for (const struct region *region = region_map_from(map, (window)*WINDOW_PAGES); \
	     region_map_has(map, region, window); region++)
/* NOLINTEND(bugprone-macro-parentheses) */

static inline uint64_t region_mask(const struct region *region, uint64_t window)
{
	return window_mask(window, region->first_page, region->first_page + region->page_count);
}

/* The address that a page has, or would have if the region reached it. */
static inline uint64_t region_addr(const struct region *region, uint64_t page)
{
	return region->host_addr + (page - region->first_page) * PAGE_BYTES;
}

static inline uint64_t region_end_addr(const struct region *region)
{
	return region->host_addr + region->page_count * PAGE_BYTES;
}

/* The part of a region that lies in a range of addresses. It may be empty. */
struct region region_clip(const struct region *region, uint64_t start_addr, uint64_t end_addr);

/* Makes *to what *from is after a munmap(), or after an mremap() that moved the range. */
int region_map_unmap(struct region_map *to, const struct region_map *from, uint64_t start_addr,
		     uint64_t end_addr, struct error *err);
int region_map_move(struct region_map *to, const struct region_map *from, uint64_t old_addr,
		    uint64_t new_addr, uint64_t size_bytes, struct error *err);
