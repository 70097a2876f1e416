/* A place for a cache that no other program needs to find. */
#pragma once

#include "restore/share/cache.h"

/* A file with no name, for up to limit_bytes of pages, that forked processes share. */
struct cache_file *cache_file_anonymous(uint64_t limit_bytes, struct error *err);

/* One that another process has made. Takes over fd, even on failure. */
struct cache_file *cache_file_adopt(int fd, struct error *err);

/*
 * Copies the windows that a set has a page in to such a file, for cache_open_frozen(), and returns
 * its descriptor. It reads each page once.
 */
int cache_freeze(struct page_source *source, const struct page_set *set,
		 const struct progress *progress, struct error *err);
