/* A place for a cache that no other program needs to find. */
#pragma once

#include "restore/share/cache.h"

/* A file with no name, for up to limit_bytes of pages, that forked processes share. */
struct cache_file *cache_file_anonymous(uint64_t limit_bytes, struct error *err);

/* One that another process has made. Takes over fd, even on failure. */
struct cache_file *cache_file_adopt(int fd, struct error *err);
