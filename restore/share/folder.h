/*
 * The caches that one user's clones share: a folder in memory, with a file for each snapshot.
 *
 * THAW_SHARE_DIR names the folder, and THAW_SHARE_LIMIT bounds the size of all its files. A process
 * holds a shared flock on the file that it uses. When room is needed, those that nobody holds go,
 * the one that was opened longest ago first.
 */
#pragma once

#include <limits.h>

#include "restore/share/cache.h"

/* Opens the cache of a source, and makes it and the folder if need be. */
struct cache_file *share_file_open(const struct page_source *source, struct error *err);

/* Likewise, but only one that has been marked as filled, and it makes nothing. */
struct cache_file *share_file_find(const struct page_source *source);

int share_file_mark_filled(struct cache_file *file, struct error *err);
bool share_file_is_filled(const struct cache_file *file);

/* Removes the cache of the source that has this key and size, unless a process is using it. */
void share_file_drop(uint64_t key, uint64_t page_count);

struct share_usage {
	char folder[PATH_MAX];
	uint64_t limit_bytes, used_bytes;
	unsigned int snapshots, in_use, filled;
};

/* With `clear`, first removes every cache that is not in use. */
int share_survey(bool clear, struct share_usage *usage, struct error *err);

/* Clears the folder, and removes it. */
void share_remove_folder(void);
