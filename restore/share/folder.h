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

/* Likewise, but it makes nothing. Unless it is to be read-only, it must be marked as filled. */
struct cache_file *share_file_find(const struct page_source *source, bool is_read_only);

int share_file_mark_filled(struct cache_file *file, struct error *err);
bool share_file_is_filled(const struct cache_file *file);

struct share_name {
	char text[128];
};

struct share_name share_name_of(const struct page_source *source);

/* Removes a cache, unless a process is using it. */
void share_file_drop(const struct share_name *name);

struct share_usage {
	char folder[PATH_MAX];
	uint64_t limit_bytes, used_bytes;
	unsigned int snapshots, in_use, filled;
};

/* With `clear`, first removes every cache that is not in use. */
int share_survey(bool clear, struct share_usage *usage, struct error *err);

/* Clears the folder, and removes it. */
void share_remove_folder(void);
