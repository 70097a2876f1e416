/* How a client of the pager is to be served, and what its owner is told. */
#pragma once

#include "restore/pager/fence.h"
#include "restore/pager/learner.h"
#include "restore/pager/space-state.h"
#include "restore/share/extents.h"

struct lazy_memory;

enum prefetch {
	PREFETCH_HOT,  /* the hot set */
	PREFETCH_ALL,  /* the hot set, then everything else */
	PREFETCH_NONE, /* only what faults ask for, and its neighbourhood */
};

/* Hooks are optional. They run on the pager's threads, and must not detach a client. */
struct pager_hooks {
	/* Every page has been loaded, and the source is no longer needed for this client. */
	void (*loaded)(void *context, const struct space_state *client);
	/*
	 * More of the hot set is in: a thread that waited for it is about to be woken, or a good
	 * part has come, or the last. Must not call the pager.
	 */
	void (*hot_pages_loaded)(void *context);
	/*
	 * A page of a trace is in, and its faulter still asleep. The id needs
	 * UFFD_FEATURE_THREAD_ID.
	 */
	void (*recorded)(void *context, uint64_t page, pid_t thread_id);
	/* Pages failed their check and were poisoned. Called for the first such page only. */
	void (*damaged)(void *context, const struct space_state *client, uint64_t page);
	/*
	 * The client cannot be served, and should be ended. Called once. If it lives on, each page
	 * that it lacks is poisoned, or where the kernel cannot do that, never comes.
	 */
	void (*failed)(void *context, const struct space_state *client, const struct error *err);
	/* Pages of a window have been installed, because of a fault or ahead of any. */
	void (*installed)(void *context, uint64_t window, uint64_t mask, bool demanded);
	void *context;
};

/* A forked process gets its parent's, but for the hot set and the fence. */
struct client_config {
	enum prefetch prefetch;
	/* Unless 0, a fault loads just its aligned group of this many pages, under 64. */
	unsigned int fault_pages;
	const struct extents *extents; /* if the source is a share, and the memory maps it so */
	bool owner_drops; /* pages, with madvise() and not with lazy_memory_discard() */
	bool is_thrifty; /* with PREFETCH_HOT: the neighbours in the hot set wait for some misses */
	bool record;	 /* keep a trace; implies one page a fault, and no prefetch */
	struct fence *fence;	 /* for memory of this process, in case the kernel cannot poison */
	struct learner *learner; /* hears of what faults lead to */
	/*
	 * Unless 0, a non-blocking pipe that gets the messages of write faults. The memory then
	 * stays registered for good, and is installed protected if the userfaultfd is asynchronous.
	 */
	int write_fault_fd;
	/*
	 * Optional: called before each read of the userfaultfd, which lets an event's cause go on.
	 */
	int (*before_reading)(struct lazy_memory *memory, struct error *err);
	struct lazy_memory *memory;
	struct state_store *store;
	struct pager_hooks hooks;
};
