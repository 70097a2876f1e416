/*
 * Which pages of RAM have been written, by vCPUs, by KVM or by devices, or have been discarded.
 * Only tracker.c knows the ways to find that out, and which kind of memory takes which.
 */
#pragma once

#include "restore/tracking/rewinder.h"

/* The way that is asked for. */
enum tracking {
	TRACKING_OFF,
	TRACKING_UFFD, /* falls back on the next */
	TRACKING_KVM,
};

/* By enum tracking. Ends with NULL. */
extern const char *const tracking_names[];

struct tracker_ops;

/* Any thread may note a change. The rest is for whoever holds the machine. */
struct tracker {
	const struct tracker_ops *_Atomic ops;
	struct lazy_memory *memory;
	struct page_set changed; /* since the last snapshot, so far as is known */
	struct page_set written; /* since the restore or the last rewind; only with a pager */
	bool has_copies; /* `changed` may also have pages that were only copied from a cache */
};

/* What lazy memory must be started with, as `more_features`. */
uint64_t tracker_features(enum tracking tracking, enum memory_kind kind);

/* Chooses the way, for memory that has been mapped. Call tracker_free() even if this fails. */
int tracker_init(struct tracker *tracker, struct lazy_memory *memory, enum tracking tracking,
		 struct error *err);
void tracker_free(struct tracker *tracker);

/* The way that is in use now. */
enum tracking tracker_way(const struct tracker *tracker);

/* Gives the memory to a new VM. */
int tracker_set_slots(const struct tracker *tracker, int vm_fd, struct error *err);

/* For a range of the memory that has changed in a way that page tables and KVM do not show. */
void tracker_note_change(struct tracker *tracker, uint64_t offset, uint64_t size_bytes);

/* For a range that a device has written to. */
void tracker_note_write(struct tracker *tracker, uint64_t offset, uint64_t size_bytes);

/* Each fails if what it names cannot be done with this memory. */
int tracker_check(const struct tracker *tracker, const char *what, struct error *err);
int tracker_check_live(const struct tracker *tracker, struct error *err);
int tracker_check_rewind(const struct tracker *tracker, struct error *err);

/* Brings `changed` up to date. `live` says that tracker_ready_for_live() follows. */
int tracker_collect(struct tracker *tracker, int vm_fd, bool live, struct error *err);

/* Moves `changed` to a set, and counts anew. The second is for a set that was not stored. */
void tracker_take(struct tracker *tracker, struct page_set *taken);
void tracker_put_back(struct tracker *tracker, struct page_set *taken);

/*
 * After tracker_collect(), with a pager: adds the pages that may not be its source's. Those that
 * are worth comparing with it go to `doubtful`.
 */
int tracker_find_since_restore(const struct tracker *tracker, struct page_set *changed,
			       struct page_set *doubtful, struct error *err);

/* Frees the memory's userfaultfd for a live snapshot. After EIO the memory must not be used. */
int tracker_ready_for_live(struct tracker *tracker, int vm_fd, struct error *err);

/* Has a rewinder put the written pages back. Neither a vCPU nor KVM may be using the memory. */
int tracker_undo(struct tracker *tracker, int vm_fd, struct rewinder *rewinder,
		 struct rewind_totals *totals, struct error *err);
