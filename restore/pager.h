/*
 * The pager fills memory from a page source while that memory is in use. A pager is a source and a
 * few threads. Each of its clients is one userfaultfd, and the memory that is registered with it.
 */
#pragma once

#include "restore/fence.h"
#include "restore/space.h"
#include "snapshot-format/hot.h"

struct pager;
struct pager_client;

enum prefetch {
	PREFETCH_HOT,  /* the hot set */
	PREFETCH_ALL,  /* the hot set, then everything else */
	PREFETCH_NONE, /* only what faults ask for, and its neighbourhood */
};

/* Hooks are optional. They run on the pager's threads, and must not detach the client. */
struct pager_hooks {
	/* Every page has been loaded, and the source is no longer needed for this client. */
	void (*loaded)(void *context);
	/* Pages failed their check and were poisoned. Called for the first such page only. */
	void (*damaged)(void *context, uint64_t page);
	/* A page could not be loaded, and whatever waits for it always will: end it. */
	void (*failed)(void *context, const struct error *err);
	void *context;
};

struct client_config {
	struct uffd uffd; /* borrowed; the regions are registered with it already */
	const struct region *regions;
	size_t region_count;
	enum prefetch prefetch;
	bool record;	     /* keep a trace; loads just the page of each fault, and nothing else */
	struct fence *fence; /* for memory of this process, in case the kernel cannot poison */
	struct pager_hooks hooks;
};

struct pager_stats {
	uint64_t demand_faults;
	uint64_t pages_copied;
	uint64_t pages_zeroed;
	uint64_t pages_poisoned;
	uint64_t pages_prefetched; /* the copied and zeroed pages that no fault led to */
	uint64_t bytes_read;	   /* by all users of the source */
	uint64_t fault_p50_ns, fault_p90_ns, fault_p99_ns, fault_max_ns;
	uint64_t hot_loaded_ns; /* on the monotonic clock; 0 until it happens */
	uint64_t all_loaded_ns;
};

/* Takes a reference to the source. The hot set is borrowed, and may be empty. */
struct pager *pager_create(struct page_source *source, const struct hot_set *hot,
			   struct error *err);

/* The pager may be NULL, and must have no clients. */
void pager_destroy(struct pager *pager);

/* A new reference to the source, or NULL once it has been released. */
struct page_source *pager_get_source(struct pager *pager);

/* Lets go of the source for good. Every client must be loaded. */
void pager_release_source(struct pager *pager);

/* Starts serving faults and prefetching. */
struct pager_client *pager_attach(struct pager *pager, const struct client_config *config,
				  struct error *err);

/*
 * Stops serving, and frees the client, which may be NULL. Unless it was loaded, its memory must not
 * be used again: a missing page would wait for ever, or read as zero once the userfaultfd closes.
 */
void pager_detach(struct pager_client *client);

/* For PREFETCH_ALL: returns once the client is loaded, or has failed. */
int pager_wait_until_loaded(struct pager_client *client, struct error *err);

void pager_get_stats(struct pager_client *client, struct pager_stats *stats);

/* Copies what has been recorded so far. */
int pager_get_trace(struct pager_client *client, struct trace *trace, struct error *err);

/* The pages that are poisoned. The owner of the memory may add those that its hardware lost. */
struct page_set *pager_bad_pages(struct pager_client *client);
