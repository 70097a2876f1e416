/*
 * A client state is all that must be remembered about one address space, in one block of memory
 * with no pointers. If that memory is shared, the pager may be killed between any two instructions,
 * and another process can carry on from the client state.
 */
#pragma once

#include "restore/pager/latency.h"
#include "restore/pager/regions.h"
#include "restore/uffd.h"
#include "snapshot-format/layout/trace.h"

#define INBOX_MESSAGES 16

struct counters {
	_Atomic uint64_t demand_faults;
	_Atomic uint64_t pages_copied;
	_Atomic uint64_t pages_zeroed;
	_Atomic uint64_t pages_poisoned;
	_Atomic uint64_t pages_shared;	   /* mapped from the page cache, by UFFDIO_CONTINUE */
	_Atomic uint64_t pages_prefetched; /* those installed that no fault led to */
	struct latency latency;
};

void counters_add(struct counters *total, const struct counters *part);

/*
 * With UNMAP events on, an mremap() is a REMAP and then an UNMAP of the old address, and only the
 * two together tell the truth. Some kernels report the length from before a shrink, and then unmap
 * the tail. And another thread may move something to the old address before the UNMAP is sent.
 */
struct move {
	uint64_t from, to, size_bytes;
	bool applied; /* early, so its UNMAP is to be ignored */
};

#define MAX_MOVES 64

struct layout {
	size_t move_count;
	struct move moves[MAX_MOVES]; /* oldest first */
	struct region_map map;
};

struct space_state {
	int uffd;
	uint64_t features;
	uint64_t page_count;
	uint64_t start_ns;
	_Atomic uint64_t hot_loaded_ns, all_loaded_ns; /* on the monotonic clock; 0 until then */
	struct counters counters;
	_Atomic uint64_t trace_length;

	/*
	 * Reading an event takes it from the kernel for good, so it is read straight into the
	 * inbox, and wiped from there once it has taken effect. Bit 0 of `version` says which
	 * layout is current. The other bits, unless 0, are one more than the place of the event
	 * that made it so.
	 */
	struct uffd_msg inbox[INBOX_MESSAGES];
	atomic_uint version;
	struct layout layouts[2];

	/* The page sets follow, and then the trace. */
	_Atomic uint64_t masks[];
};

enum space_state_pages {
	SET_LOADED, /* never loaded again: one that is missing was dropped, and is zero */
	SET_BAD,    /* joined just before a page is poisoned */
	SET_REMOVED,
	SET_TRACED,
	PAGE_SETS,
};

/* Where client states live. With no store they are in private memory. */
struct state_store {
	/* Returns space_state_bytes() of zeros, or what an unpublished call returned. */
	struct space_state *(*create)(struct state_store *store, int uffd,
				      const struct space_state *parent, struct error *err);
	/* A forked process's state is complete, and its event is out of the parent's inbox. */
	void (*publish)(struct state_store *store, struct space_state *state);
	void (*release)(struct state_store *store, struct space_state *state);
};

size_t space_state_bytes(uint64_t page_count);

int space_state_init(struct space_state *state, const struct uffd *uffd,
		     const struct region *regions, size_t region_count, uint64_t page_count,
		     struct error *err);

static inline struct page_set space_state_pages(struct space_state *state,
						enum space_state_pages which)
{
	uint64_t windows = window_count(state->page_count);

	return (struct page_set){ state->masks + which * windows, windows };
}

static inline const struct region_map *space_state_map(const struct space_state *state)
{
	return &state->layouts[state->version & 1].map;
}

/* If so, the map is wrong until their events come, or space_state_finish_moves() is called. */
static inline bool space_state_has_moves(const struct space_state *state)
{
	return state->layouts[state->version & 1].move_count;
}

/* For when the kernel has no more events to send, as after MREMAP_DONTUNMAP. */
int space_state_finish_moves(struct space_state *state, struct error *err);

/* The caller keeps other threads from doing the same. A trace that is full stays as it is. */
void space_state_trace_page(struct space_state *state, uint64_t page, bool written);

/* Appends the pages that are not yet in `seen`, which may be NULL, and adds them to it. */
int space_state_copy_trace(struct space_state *state, struct trace *trace, struct page_set *seen,
			   struct error *err);

/*
 * Applies the events in the inbox, and empties it. The client states of forked processes are
 * published, and go in `children`, which has room for a whole inbox. No other thread may be using
 * the client state.
 */
int space_state_settle(struct space_state *state, struct state_store *store,
		       struct space_state **children, size_t *child_count, struct error *err);
