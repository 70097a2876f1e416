/* The cache on disk of what has been fetched. Any threads and processes may use it at once. */
#pragma once

#include "snapshot-format/base/util.h"

#define CHUNK_BYTES (256 * KIB)

struct store {
	int fd;
	uint64_t set_count, ways;
	pthread_mutex_t lock; /* for choosing a place */
	char path[PATH_MAX];  /* empty if it is one of this process's own, in memory */
};

/* Fails only for a bad setting. With the cache off or out of reach, it uses a little memory. */
int store_open(struct store *store, struct error *err);
void store_close(struct store *store);

static inline uint64_t store_capacity_bytes(const struct store *store)
{
	return store->set_count * store->ways * CHUNK_BYTES;
}

/* Whether it seems to be there, which is quicker to tell. */
bool store_has(struct store *store, uint64_t key, uint64_t chunk);

/* Returns false unless it is there, of this size, and whole. */
bool store_get(struct store *store, uint64_t key, uint64_t chunk, void *data, size_t size_bytes);

/* It takes the place of an older copy. Returns false if there is no room on the disk. */
bool store_put(struct store *store, uint64_t key, uint64_t chunk, const void *data,
	       size_t size_bytes);
void store_drop(struct store *store, uint64_t key, uint64_t chunk);
