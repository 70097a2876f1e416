/* Guest RAM, and for a restored guest the pager that fills it. */
#pragma once

#include "restore/pager/memory.h"
#include "restore/tracking/capture.h"
#include "snapshot-format/read/snapshot.h"
#include "vmm/machine/recorder.h"
#include "vmm/machine/tracker.h"

/* Starts as all zeros, but for the first two. */
struct ram {
	enum tracking tracking; /* as asked for */
	bool keeps_free_pages;	/* those that the guest reports, since a rewind is never far off */

	struct lazy_memory memory; /* with no client if there is no pager */
	struct page_set bad;	   /* the pager's, if there is one */
	struct page_set removed;   /* only with a pager, and then its own */
	struct hot_set hot;
	struct learner *learner; /* may be NULL */
	struct pager *pager;
	struct recorder
		*_Atomic recorder; /* NULL unless there is a trace, and Linux can tell its writes */

	/* Until ram_wait(). */
	struct thread unsharer;
	struct error unshare_error; /* has a code if that has failed */

	struct kick_list vcpus;
	struct tracker tracker;
	struct rewinder *rewinder; /* made on first use */

	/* See prefault.h. The first vCPU has the masks. */
	atomic_bool wants_prefault;
	atomic_bool cannot_prefault;
	uint64_t *prefaulted; /* for each batch of the hot set */

	atomic_bool frozen; /* a live snapshot is being taken, so nothing may be discarded */
};

/* How to bring the RAM of a snapshot back. */
struct strategy {
	enum memory_kind kind;
	struct client_config client;
	struct share *share; /* unless NULL, borrowed, and used whatever the kind */
	bool finds_cache;    /* MEMORY_PRIVATE turns to MEMORY_SHARED if a cache has been filled */
	bool eager;	     /* the caller waits until all is loaded */
	bool prefault;	     /* the caller waits for the hot set, and has KVM map it */
	bool rewinds;	     /* so writes are tracked, unless the memory turns out to be shared */
	bool unshares; /* the hot set's written pages are copied from a cache before the start */
	bool discards; /* ram_discard() will be called */
	bool learns;   /* a save gets a hot set that has what this restore needed */
};

/* Maps RAM that is all zeros. Call ram_free() afterwards, even if this fails. */
int ram_create(struct ram *ram, uint64_t size_bytes, bool huge, struct error *err);

/* Likewise for any kind of memory that needs no pager. `fd` is as for memory_map(). */
int ram_map(struct ram *ram, enum memory_kind kind, uint64_t size_bytes, int fd, struct error *err);

/* Likewise for the RAM of a snapshot, and starts loading it. */
int ram_restore(struct ram *ram, struct snapshot *snapshot, const struct strategy *strategy,
		struct error *err);

/* After ram_restore() or ram_load(), and before anything uses the RAM. */
int ram_wait(struct ram *ram, struct error *err);

/* For when it will not be used again: whatever is waiting for storage gives up. */
void ram_abandon(struct ram *ram);
void ram_free(struct ram *ram);

/* Frees the whole pages in a range of the image, if it can. They become zero, even if they were
 * bad. */
bool ram_discard(struct ram *ram, uint64_t offset, uint64_t size_bytes);

/* Discards all of it, so that the snapshot is no longer needed. */
int ram_clear(struct ram *ram, struct error *err);

/* Starts loading it from any source. */
int ram_load(struct ram *ram, struct page_source *source, const struct strategy *strategy,
	     struct error *err);

/*
 * Moves the changes so far to a set, and counts anew; with no set, it only brings them up to date.
 * The machine must be standing still. `live` readies the RAM for a live snapshot, and then it must
 * not be used after a failure with EIO.
 */
int ram_take_changes(struct ram *ram, int vm_fd, struct page_set *taken, bool live,
		     struct error *err);

/* How much of the memory that a guest writes a rewind keeps for it, unless told otherwise. */
#define DEFAULT_KEEP_BYTES (64 * MIB)

/* Makes ram->rewinder, unless there is one. The pager must still have its source. */
int ram_prepare_rewind(struct ram *ram, uint64_t keep_bytes, struct error *err);

/* Then: puts it back to its snapshot. Neither a vCPU nor KVM may be using it. */
int ram_rewind(struct ram *ram, int vm_fd, struct rewind_totals *totals, struct error *err);

struct ram_difference {
	struct page_set pages;
	struct page_set bad; /* those of them that are bad in the RAM, or would be once loaded */
};

/*
 * The two steps to make it like another source, for a machine that is standing still. The first
 * leaves only those of the pages that do differ, and changes nothing. After a failure of the
 * second, the RAM must not be used.
 */
int ram_compare(struct ram *ram, struct page_source *target, struct ram_difference *difference,
		struct error *err);
int ram_copy_from(struct ram *ram, struct page_source *target,
		  const struct ram_difference *difference, struct rewind_totals *totals,
		  struct error *err);

/* See capture_open() and live_open(). */
enum capture_way {
	CAPTURE_STILL,
	CAPTURE_LIVE,
	CAPTURE_LENT,
};

/* All of it, or with `changed` just those pages. */
struct page_source *ram_capture(struct ram *ram, const struct page_set *changed,
				enum capture_way way, struct error *err);

/* This needs the vCPUs to be stopped. */
int ram_get_trace(struct ram *ram, struct trace *trace, struct error *err);
