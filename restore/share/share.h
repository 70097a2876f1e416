/*
 * A snapshot's pages as its clones share them: a page source, and how to map it as memory.
 *
 * Each file of a chain has a cache of its own. A window is kept in the cache of the newest file
 * that has a page in it, so a diff adds only the windows that it changed to the cache of its
 * parent.
 *
 * A frozen layer may have just a few pages of a window. That window is mapped from an older layer,
 * and these "patches" are written over it.
 */
#pragma once

#include "restore/share/cache.h"
#include "restore/share/extents.h"

/* Nothing here changes after opening. */
struct share {
	struct page_source pages; /* what it calls `cached` is in the file of the extent */
	struct extents extents;
	struct collapser *collapser; /* may be NULL */
	bool filled;		     /* the snapshot itself will not be read */
	size_t layer_count;
	struct share_layer layers[]; /* newest first */
};

/*
 * Opens the caches of a source, and makes those that are missing. With `guarded`, the pager gets
 * the first touch of every page.
 */
struct share *share_open(struct page_source *source, bool guarded, struct error *err);

/* Uses only caches that were filled, and makes none. Gives NULL in *share if there is none. */
int share_find(struct page_source *source, struct share **share, struct error *err);

/* The same for a process that must not be able to change them. It takes what there is of each. */
int share_find_read_only(struct page_source *source, struct share **share, struct error *err);

/* The pages of a window that the kernel would map wrongly, and that must be written in. */
uint64_t share_find_patches(const struct share *share, uint64_t window);

/* Starts a thread that makes huge pages of the blocks that get complete. */
int share_start_collapsing(struct share *share, struct error *err);

static inline void share_put(struct share *share)
{
	page_source_put(share ? &share->pages : NULL);
}
