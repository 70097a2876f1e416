#include "restore/pager/regions.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "restore/uffd.h"

#define ADDRESS_LIMIT (UINT64_C(1) << 47)

static int by_address(const void *a, const void *b)
{
	const struct region *left = a, *right = b;

	return (left->host_addr > right->host_addr) - (left->host_addr < right->host_addr);
}

static int by_page(const void *a, const void *b)
{
	const struct region *left = a, *right = b;

	return (left->first_page > right->first_page) - (left->first_page < right->first_page);
}

static int check_region(const struct region *region, uint64_t page_count, struct error *err)
{
	uint64_t unit = region->huge ? HUGE_PAGE_PAGES : 1;

	if (!region->page_count || !range_fits(region->first_page, region->page_count, page_count))
		return fail(err, ERANGE,
			    "a region of %" PRIu64 " pages from page %" PRIu64
			    " does not fit in the %" PRIu64
			    " pages of the snapshot; use the snapshot of this memory",
			    region->page_count, region->first_page, page_count);
	if (region->host_addr % (unit * PAGE_BYTES) || region->first_page % unit ||
	    region->page_count % unit ||
	    !range_fits(region->host_addr, region->page_count * PAGE_BYTES, ADDRESS_LIMIT))
		return fail(err, EINVAL,
			    "the region at %#" PRIx64
			    " is not whole pages of its size, in user memory",
			    region->host_addr);
	return 0;
}

int region_map_init(struct region_map *map, const struct region *regions, size_t count,
		    uint64_t page_count, struct error *err)
{
	struct region *sorted = map->regions;
	bool overlap = false;

	if (!count || count > MAX_REGIONS)
		return fail(err, EINVAL, "there must be 1 to %d regions, not %zu", MAX_REGIONS,
			    count);
	for (size_t i = 0; i < count; i++) {
		if (check_region(&regions[i], page_count, err))
			return -1;
	}
	memcpy(sorted, regions, count * sizeof(*regions));
	qsort(sorted, count, sizeof(*sorted), by_address);
	for (size_t i = 1; i < count; i++)
		overlap |= sorted[i].host_addr < region_end_addr(&sorted[i - 1]);
	qsort(sorted, count, sizeof(*sorted), by_page);
	for (size_t i = 1; i < count; i++)
		overlap |=
			sorted[i].first_page < sorted[i - 1].first_page + sorted[i - 1].page_count;
	if (overlap)
		return fail(err, EINVAL, "two regions overlap, in memory or in the snapshot");
	map->count = count;
	return 0;
}

const struct region *region_map_find(const struct region_map *map, uint64_t host_addr,
				     uint64_t *page)
{
	for (const struct region *region = map->regions; region < map->regions + map->count;
	     region++) {
		uint64_t index = (host_addr - region->host_addr) / PAGE_BYTES;

		if (index < region->page_count) {
			*page = region->first_page + index;
			return region;
		}
	}
	return NULL;
}

const struct region *region_map_from(const struct region_map *map, uint64_t page)
{
	size_t low = 0, high = map->count;

	while (low < high) {
		size_t middle = (low + high) / 2;

		if (map->regions[middle].first_page + map->regions[middle].page_count <= page)
			low = middle + 1;
		else
			high = middle;
	}
	return &map->regions[low];
}

struct region region_clip(const struct region *region, uint64_t start_addr, uint64_t end_addr)
{
	uint64_t start = MAX(start_addr, region->host_addr);
	uint64_t end = MAX(start, MIN(end_addr, region_end_addr(region)));

	return (struct region){
		.host_addr = start,
		.first_page = region->first_page + (start - region->host_addr) / PAGE_BYTES,
		.page_count = (end - start) / PAGE_BYTES,
		.huge = region->huge,
	};
}

/* Joins what has come to be adjacent again, so that moving memory to and fro uses up nothing. */
static int append(struct region_map *map, struct region region, struct error *err)
{
	struct region *last = map->count ? &map->regions[map->count - 1] : NULL;

	if (!region.page_count)
		return 0;
	if (last && last->huge == region.huge && region_end_addr(last) == region.host_addr &&
	    last->first_page + last->page_count == region.first_page)
		last->page_count += region.page_count;
	else if (map->count < MAX_REGIONS)
		map->regions[map->count++] = region;
	else
		return fail(err, E2BIG, "the memory has been split into more than %d pieces",
			    MAX_REGIONS);
	return 0;
}

static int append_without(struct region_map *map, struct region region, uint64_t start_addr,
			  uint64_t end_addr, struct error *err)
{
	if (append(map, region_clip(&region, 0, start_addr), err))
		return -1;
	return append(map, region_clip(&region, end_addr, UINT64_MAX), err);
}

int region_map_unmap(struct region_map *to, const struct region_map *from, uint64_t start_addr,
		     uint64_t end_addr, struct error *err)
{
	to->count = 0;
	for (size_t i = 0; i < from->count; i++) {
		if (append_without(to, from->regions[i], start_addr, end_addr, err))
			return -1;
	}
	return 0;
}

int region_map_move(struct region_map *to, const struct region_map *from, uint64_t old_addr,
		    uint64_t new_addr, uint64_t size_bytes, struct error *err)
{
	uint64_t old_end = old_addr + size_bytes, new_end = new_addr + size_bytes;

	to->count = 0;
	for (const struct region *region = from->regions; region < from->regions + from->count;
	     region++) {
		struct region moved = region_clip(region, old_addr, old_end);

		moved.host_addr += new_addr - old_addr;
		/* Whatever was at the new address has been replaced. */
		if (append_without(to, region_clip(region, 0, old_addr), new_addr, new_end, err) ||
		    append(to, moved, err) ||
		    append_without(to, region_clip(region, old_end, UINT64_MAX), new_addr, new_end,
				   err))
			return -1;
	}
	return 0;
}
