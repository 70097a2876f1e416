/*
 * Pages that are not there are left alone. To protect them would take page tables for all of RAM,
 * and markers over which the kernel refuses to put a zero page or poison. It is not needed either:
 * the first write to one brings in a page that is not protected.
 */
#include "restore/tracking/pagemap.h"

#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "restore/compat.h"

#define PAGEMAP		"/proc/self/pagemap"
#define ENTRY_PRESENT	(UINT64_C(1) << 63)
#define ENTRY_SWAPPED	(UINT64_C(1) << 62)
#define ENTRY_FILE	(UINT64_C(1) << 61)
#define ENTRY_PROTECTED (UINT64_C(1) << 57)
#define ENTRY_ALONE	(UINT64_C(1) << 56) /* mapped only here, which the zero page is not */

/* No more than the kernel buffers, so that it never has to go over a part twice. */
#define SCAN_REGIONS 512

int pagemap_open(struct pagemap *pagemap, const uint8_t *memory, uint64_t page_count,
		 enum memory_kind kind, struct error *err)
{
	*pagemap = (struct pagemap){ open(PAGEMAP, O_RDONLY | O_CLOEXEC), memory, page_count,
				     .kind = kind };
	return pagemap->fd < 0 ? fail_errno(err, "cannot open " PAGEMAP ", which saving needs") : 0;
}

void pagemap_close(struct pagemap *pagemap)
{
	close_if_open(pagemap->fd);
}

/* The page map shows nothing for a huge page that the kernel is just moving. */
static int read_huge(const uint8_t *memory, size_t count, uint64_t *masks, struct error *err)
{
	unsigned char resident[PAGEMAP_BATCH_WINDOWS * WINDOW_PAGES];

	if (mincore((void *)memory, count * PAGE_BYTES, resident))
		return fail_errno(err, "cannot find the huge pages that are present");
	for (size_t i = 0; i < count; i++)
		masks[page_window(i)] |= resident[i] & 1 ? page_bit(i) : 0;
	return 0;
}

int pagemap_read(const struct pagemap *pagemap, uint64_t window,
		 uint64_t masks[PAGEMAP_BATCH_WINDOWS], struct error *err)
{
	uint64_t entries[PAGEMAP_BATCH_WINDOWS * WINDOW_PAGES], first = window * WINDOW_PAGES;
	size_t count = MIN(ARRAY_SIZE(entries), pagemap->page_count - first);
	uint64_t index = (uintptr_t)pagemap->memory / PAGE_BYTES + first;
	uint64_t unwanted = pagemap->kind == MEMORY_SHARED ? ENTRY_FILE : 0;
	uint64_t wanted = pagemap->skips_zero_page ? ENTRY_ALONE : ENTRY_PRESENT;
	ssize_t size_bytes = count * sizeof(*entries);

	memset(masks, 0, PAGEMAP_BATCH_WINDOWS * sizeof(*masks));
	if (pagemap->kind == MEMORY_HUGE)
		return read_huge(pagemap->memory + first * PAGE_BYTES, count, masks, err);
	if (pread(pagemap->fd, entries, size_bytes, index * sizeof(*entries)) != size_bytes)
		return fail_errno(err, "cannot read " PAGEMAP);
	for (size_t i = 0; i < count; i++) {
		if (entries[i] & (wanted | ENTRY_SWAPPED) && !(entries[i] & unwanted))
			masks[page_window(i)] |= page_bit(i);
	}
	return 0;
}

/* What to look for, among the pages that are present or in swap. */
struct query {
	uint64_t flags;		   /* PM_SCAN_* */
	uint64_t wanted, unwanted; /* PAGE_IS_* */
};

static int scan(const struct pagemap *pagemap, struct query query, struct page_set *set,
		struct error *err)
{
	uint64_t base = (uintptr_t)pagemap->memory;
	uint64_t unwanted = query.unwanted | (pagemap->kind == MEMORY_SHARED ? PAGE_IS_FILE : 0);
	struct page_region regions[SCAN_REGIONS];
	struct pm_scan_arg request = {
		.size = sizeof(request),
		.flags = query.flags,
		.end = base + pagemap->page_count * PAGE_BYTES,
		.vec = (uintptr_t)regions,
		.vec_len = ARRAY_SIZE(regions),
		.category_inverted = unwanted,
		.category_mask = unwanted | query.wanted,
		.category_anyof_mask = PAGE_IS_PRESENT | PAGE_IS_SWAPPED,
		.return_mask = PAGE_IS_PRESENT,
	};

	for (request.start = base; request.start < request.end; request.start = request.walk_end) {
		int count = ioctl(pagemap->fd, PAGEMAP_SCAN, &request);

		if (count < 0)
			return fail_errno(err, "cannot scan " PAGEMAP);
		for (int i = 0; i < count; i++)
			page_set_add_range(set, (regions[i].start - base) / PAGE_BYTES,
					   (regions[i].end - base) / PAGE_BYTES);
	}
	return 0;
}

/* Before Linux 6.7 there is only this slower way. */
static int read_all(const struct pagemap *pagemap, struct page_set *set, struct error *err)
{
	uint64_t masks[PAGEMAP_BATCH_WINDOWS];

	for (uint64_t window = 0; window < set->window_count; window++) {
		if (!(window % PAGEMAP_BATCH_WINDOWS) && pagemap_read(pagemap, window, masks, err))
			return -1;
		page_set_add(set, window, masks[window % PAGEMAP_BATCH_WINDOWS]);
	}
	return 0;
}

static int find(const struct lazy_memory *memory, enum memory_kind kind, struct query query,
		struct page_set *set, struct error *err)
{
	struct pagemap pagemap;
	int result =
		pagemap_open(&pagemap, memory->host, memory->size_bytes / PAGE_BYTES, kind, err);

	pagemap.skips_zero_page = query.unwanted & PAGE_IS_PFNZERO;
	if (!result && scan(&pagemap, query, set, err))
		result = query.wanted ? -1 : read_all(&pagemap, set, err);
	pagemap_close(&pagemap);
	return result;
}

int pagemap_find_present(const struct lazy_memory *memory, struct page_set *set, struct error *err)
{
	return find(memory, memory->kind, (struct query){ 0 }, set, err);
}

int pagemap_find_mapped(const struct lazy_memory *memory, struct page_set *set, struct error *err)
{
	return find(memory, MEMORY_PRIVATE, (struct query){ 0 }, set, err);
}

int pagemap_find_unprotected(const struct lazy_memory *memory, struct page_set *set,
			     struct error *err)
{
	struct query query = { PM_SCAN_CHECK_WPASYNC, PAGE_IS_WRITTEN, PAGE_IS_PFNZERO };

	return find(memory, memory->kind, query, set, err);
}

int pagemap_find_written(const struct lazy_memory *memory, struct page_set *set, struct error *err)
{
	if (memory->kind != MEMORY_SHARED)
		return pagemap_find_unprotected(memory, set, err);
	return find(memory, memory->kind, (struct query){ .unwanted = PAGE_IS_PFNZERO }, set, err);
}

bool pagemap_is_written(const struct pagemap *pagemap, uint64_t page)
{
	uint64_t index = (uintptr_t)pagemap->memory / PAGE_BYTES + page, entry;

	return pread(pagemap->fd, &entry, sizeof(entry), index * sizeof(entry)) == sizeof(entry) &&
	       (entry & (ENTRY_ALONE | ENTRY_FILE | ENTRY_PROTECTED)) == ENTRY_ALONE;
}

void pagemap_protect(const struct pagemap *pagemap, uint64_t page)
{
	struct pm_scan_arg request = {
		.size = sizeof(request),
		.flags = PM_SCAN_WP_MATCHING | PM_SCAN_CHECK_WPASYNC,
		.start = (uintptr_t)pagemap->memory + page * PAGE_BYTES,
		.end = (uintptr_t)pagemap->memory + (page + 1) * PAGE_BYTES,
		.vec = (uintptr_t) & (struct page_region){ 0 },
		.vec_len = 1,
		.category_mask = PAGE_IS_WRITTEN | PAGE_IS_PRESENT,
	};

	ioctl(pagemap->fd, PAGEMAP_SCAN, &request);
}

int pagemap_take_written(const struct lazy_memory *memory, struct page_set *set, struct error *err)
{
	struct query query = { PM_SCAN_WP_MATCHING | PM_SCAN_CHECK_WPASYNC, PAGE_IS_WRITTEN, 0 };

	return find(memory, memory->kind, query, set, err);
}
