/*
 * libthaw: the pager, which fills memory from a snapshot while that memory is in use.
 *
 * Touching a page that is bad, damaged or can no longer be read raises SIGBUS. Before Linux 6.6 it
 * raises SIGSEGV in memory from thaw_pager_map(), and otherwise fails the client and waits.
 */
#ifndef THAW_PAGER_H
#define THAW_PAGER_H

#include <thaw/snapshot.h>

#ifdef __cplusplus
extern "C" {
#endif

/* A snapshot, and the threads that serve it. */
struct thaw_pager;

/* Some memory that a pager is filling. */
struct thaw_client;

/* What thaw_pager_map() gives. */
enum thaw_memory {
	THAW_MEMORY_PRIVATE = 0,
	THAW_MEMORY_SHARED =
		1, /* copy-on-write, from one checked copy for all of a user's processes */
	THAW_MEMORY_HUGE = 2, /* from the pool of 2 MiB pages */
};

/*
 * Checks and unpacks every page into that copy, as `thaw cache --fill` does. Pagers that are made
 * afterwards leave THAW_MEMORY_SHARED to the kernel, which is the fastest way to restore.
 */
int thaw_cache_fill(struct thaw_snapshot *snapshot, struct thaw_error *error);

struct thaw_pager *thaw_pager_new(struct thaw_snapshot *snapshot, enum thaw_memory memory,
				  struct thaw_error *error);

/*
 * Takes NULL. Its clients must have been freed. It first finishes loading processes that they
 * forked.
 */
void thaw_pager_free(struct thaw_pager *pager);

/*
 * Has the pager's threads tell of a client that cannot be served, which should then be ended. Set
 * this before there are clients. The handler must not call this library.
 */
void thaw_pager_on_failure(struct thaw_pager *pager,
			   void (*handler)(void *context, const struct thaw_error *error),
			   void *context);

enum thaw_mode {
	THAW_PREFETCH_HOT = 0,	/* the hot set */
	THAW_PREFETCH_ALL = 1,	/* the hot set, then everything else */
	THAW_PREFETCH_NONE = 2, /* only what faults ask for, and its neighbourhood */
	THAW_RECORD = 3,	/* one page a fault, and keep a trace */
};

/*
 * Maps private memory that holds the snapshot's RAM, and returns without waiting for the snapshot.
 * Shared memory first maps what the cache has of the hot set, and copies the written part of that.
 * Pages that are dropped with madvise() are zero afterwards. A forked process does not get the
 * memory.
 */
struct thaw_client *thaw_pager_map(struct thaw_pager *pager, enum thaw_mode mode, void **memory,
				   struct thaw_error *error);

struct thaw_region {
	uint64_t address;
	uint64_t first_page; /* of the snapshot */
	uint64_t page_count;
	uint64_t huge; /* 1 for hugetlbfs with pages of 2 MiB, and otherwise 0 */
};

/*
 * Serves regions that the caller, or another process, has registered with a userfaultfd. The
 * descriptor stays the caller's, and nothing else may read it. Its events are followed, except that
 * a process must not ask its own pager for UFFD_FEATURE_EVENT_FORK.
 */
struct thaw_client *thaw_pager_attach(struct thaw_pager *pager, int uffd,
				      const struct thaw_region *regions, size_t region_count,
				      enum thaw_mode mode, struct thaw_error *error);

/* Loads all that is left. Memory that was attached then needs neither pager nor snapshot. */
int thaw_client_load_all(struct thaw_client *client, struct thaw_error *error);

/* Takes NULL. Unmaps memory from thaw_pager_map(). Other memory must be loaded, or out of use. */
void thaw_client_free(struct thaw_client *client);

enum thaw_counter {
	THAW_DEMAND_FAULTS = 0,
	THAW_PAGES_COPIED = 1,
	THAW_PAGES_ZEROED = 2,
	THAW_PAGES_POISONED = 3,
	THAW_PAGES_PREFETCHED = 4,
	THAW_PAGES_SHARED = 5,
};

/* Returns 0 for a counter that this library does not have. */
uint64_t thaw_client_count(struct thaw_client *client, enum thaw_counter counter);

/* Writes what THAW_RECORD has recorded so far, for thaw_snapshot_pack(). */
int thaw_client_write_trace(struct thaw_client *client, const char *path, struct thaw_error *error);

#ifdef __cplusplus
}
#endif

#endif
