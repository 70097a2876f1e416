/*
 * RAM is handled in windows: aligned groups of 64 pages, so that any set of pages in a window is
 * one 64-bit mask. Page p is bit p % 64 of window p / 64.
 */
#pragma once

#include <stdatomic.h>

#include "snapshot-format/base/util.h"

#define PAGE_BYTES   UINT64_C(4096)
#define WINDOW_PAGES 64
#define WINDOW_BYTES (WINDOW_PAGES * PAGE_BYTES)
#define WHOLE_WINDOW UINT64_MAX

/* 4 TiB, which is what a snapshot's index spans. */
#define MAX_PAGES (UINT64_C(1) << 30)

static inline uint64_t page_window(uint64_t page)
{
	return page / WINDOW_PAGES;
}

static inline uint64_t page_bit(uint64_t page)
{
	return UINT64_C(1) << (page % WINDOW_PAGES);
}

static inline uint64_t window_count(uint64_t page_count)
{
	return howmany(page_count, WINDOW_PAGES);
}

static inline unsigned int mask_count(uint64_t mask)
{
	return __builtin_popcountll(mask);
}

/* The lowest bit that is set, or 64. */
static inline unsigned int mask_first(uint64_t mask)
{
	return mask ? __builtin_ctzll(mask) : WINDOW_PAGES;
}

/* Bits 0 to count - 1. */
static inline uint64_t mask_below(uint64_t count)
{
	return count >= WINDOW_PAGES ? WHOLE_WINDOW : page_bit(count) - 1;
}

/* The lowest run of set bits. */
static inline uint64_t mask_first_run(uint64_t mask)
{
	return mask & ~(mask + (mask & -mask));
}

/* The pages of a window that lie in [first_page, end_page). */
static inline uint64_t window_mask(uint64_t window, uint64_t first_page, uint64_t end_page)
{
	uint64_t base = window * WINDOW_PAGES;

	return mask_below(MAX(end_page, base) - base) & ~mask_below(MAX(first_page, base) - base);
}

/* The bytes of [offset, offset + size_bytes) that lie in some adjacent pages. */
static inline size_t run_clip(uint64_t window, uint64_t run, uint64_t offset, size_t size_bytes,
			      uint64_t *start)
{
	uint64_t first = window * WINDOW_BYTES + mask_first(run) * PAGE_BYTES;

	*start = MAX(first, offset);
	return MIN(first + mask_count(run) * PAGE_BYTES, offset + size_bytes) - *start;
}

#define for_each_bit(bit, mask)                                             \
	for (uint64_t rest_##bit = (mask), bit /* NOLINT: a declaration */; \
	     ((bit) = mask_first(rest_##bit)) < WINDOW_PAGES; rest_##bit &= rest_##bit - 1)

#define for_each_run(run, mask)                                             \
	for (uint64_t rest_##run = (mask), run /* NOLINT: a declaration */; \
	     ((run) = mask_first_run(rest_##run)); rest_##run &= ~(run))

/* The windows that hold a part of [first_page, end_page). */
#define for_each_window(window, first_page, end_page)                               \
	for (uint64_t window /* NOLINT: a declaration */ = page_window(first_page); \
	     (window)*WINDOW_PAGES < (end_page); (window)++)

/* A set of pages, safe to share between threads. Only the parts in use cost memory. */
struct page_set {
	_Atomic uint64_t *masks;
	uint64_t window_count;
};

static inline int page_set_init(struct page_set *set, uint64_t page_count, struct error *err)
{
	set->window_count = window_count(page_count);
	set->masks = sparse_allocate(set->window_count * sizeof(uint64_t), err);
	return set->masks ? 0 : -1;
}

static inline void page_set_free(struct page_set *set)
{
	sparse_free(set->masks, set->window_count * sizeof(uint64_t));
	set->masks = NULL;
}

static inline uint64_t page_set_get(const struct page_set *set, uint64_t window)
{
	return atomic_load(&set->masks[window]);
}

static inline bool page_set_has(const struct page_set *set, uint64_t page)
{
	return page_set_get(set, page_window(page)) & page_bit(page);
}

static inline void page_set_remove(struct page_set *set, uint64_t window, uint64_t mask)
{
	if (page_set_get(set, window) & mask)
		atomic_fetch_and(&set->masks[window], ~mask);
}

/* Returns the pages of mask that were not in the set before. */
static inline uint64_t page_set_add(struct page_set *set, uint64_t window, uint64_t mask)
{
	return mask ? mask & ~atomic_fetch_or(&set->masks[window], mask) : 0;
}

static inline void page_set_add_range(struct page_set *set, uint64_t first_page, uint64_t end_page)
{
	for_each_window(window, first_page, end_page)
		page_set_add(set, window, window_mask(window, first_page, end_page));
}

/* `more` may be all zeros. */
static inline void page_set_join(struct page_set *set, const struct page_set *more)
{
	for (uint64_t window = 0; window < more->window_count; window++)
		page_set_add(set, window, page_set_get(more, window));
}

static inline uint64_t page_set_count(const struct page_set *set)
{
	uint64_t count = 0;

	for (uint64_t window = 0; window < set->window_count; window++)
		count += mask_count(page_set_get(set, window));
	return count;
}

/* Empties one set into another of the same size. */
static inline void page_set_move(struct page_set *to, struct page_set *from)
{
	for (uint64_t window = 0; window < from->window_count; window++) {
		if (page_set_get(from, window))
			page_set_add(to, window, atomic_exchange(&from->masks[window], 0));
	}
}
