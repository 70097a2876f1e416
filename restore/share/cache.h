/* A page source that keeps what another has read and checked, so that many clients cost as one. */
#pragma once

#include "snapshot-format/pages/pages.h"

/* A sparse file in memory, which any number of processes may fill, and be killed at it. */
struct cache_file {
	int fd;
	/* Asks for room before pages are added. Those that get none are passed on, and not kept. */
	bool (*reserve)(struct cache_file *file, uint64_t size_bytes);
	void (*close)(struct cache_file *file);
	bool mapped_by_clients; /* so the zero pages of a complete window go in too */
	bool is_read_only;	/* for this process, which then keeps nothing */
};

/* Takes over the file, even on failure. It is new or of this source, and starts with its RAM. */
struct page_source *cache_open(struct page_source *source, struct cache_file *file,
			       struct error *err);

/*
 * A source that is nothing but a read-only cache, over a parent that has the pages which it
 * lacks. With no parent it must have them all. Takes over the file, even on failure.
 */
struct page_source *cache_open_frozen(struct cache_file *file, uint64_t page_count,
				      struct page_source *parent, struct error *err);

/* The file of such a source, and NULL for any other. */
struct cache_file *cache_frozen_file(struct page_source *source);

/* One file of a chain, and its cache. */
struct share_layer {
	struct page_source *source;
	struct page_source *cache; /* NULL if there is none; never for the oldest */
	struct cache_file *file;   /* the cache's */
	struct page_set own;	   /* the pages that a diff does not inherit */
};

/* The rest takes a source from cache_open(), with a file that clients map. */

#define SUMMARY_WINDOWS 64

/* A bit for each of some windows. No bit is ever cleared, and each is true by itself. */
struct cache_summary {
	_Atomic uint64_t solid; /* every page is in the file, the zero pages too */
	_Atomic uint64_t empty; /* every page is zero, so it does not matter which are there */
	_Atomic uint64_t huge;	/* it is part of a huge page */
	uint64_t unused;
};

/* The windows that the kernel may map by itself. */
static inline uint64_t summary_complete(const struct cache_summary *summary)
{
	return summary->solid | summary->empty;
}

/* Returns an entry for every SUMMARY_WINDOWS windows, to be given to free(). */
struct cache_summary *cache_summarize(struct page_source *cache, struct error *err);

/* The windows of mask that are in a block of 2 MiB all of whose windows are. */
uint64_t whole_blocks(uint64_t mask);

/* Whether a window, once it has been read, found room in the file. */
bool cache_has_window(struct page_source *cache, uint64_t window);

/* Keeps some of the pages that the caller has read. Returns whether they found room. */
bool cache_put(struct page_source *cache, uint64_t window, uint64_t mask,
	       const struct window_pages *pages);

/*
 * Makes the block of 2 MiB that starts at a window one huge page, if it is complete and not all
 * zeros, and if there is room and the kernel can. Returns whether it is huge. Takes milliseconds.
 */
bool cache_make_huge(struct page_source *cache, uint64_t window);

/* For a file that no client maps yet: gives a block its huge page before it is written. */
void cache_expect_block(struct page_source *cache, uint64_t window);

/* A count that grows whenever this process completes a window. */
uint64_t cache_progress(struct page_source *cache);
