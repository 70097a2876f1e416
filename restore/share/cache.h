/* A page source that keeps what another has read and checked, so that many clients cost as one. */
#pragma once

#include "snapshot-format/pages.h"

/* A sparse file in memory, which any number of processes may fill, and be killed at it. */
struct cache_file {
	int fd;
	/* Asks for room before pages are added. Those that get none are passed on, and not kept. */
	bool (*reserve)(struct cache_file *file, uint64_t size_bytes);
	void (*close)(struct cache_file *file);
	bool mapped_by_clients; /* so that we seldom read it ourselves */
};

/*
 * Takes over the file, even on failure. It starts with the RAM image, and is new or of this source.
 */
struct page_source *cache_open(struct page_source *source, struct cache_file *file,
			       struct error *err);
