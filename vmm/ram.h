/* Guest RAM, and for a restored guest the pager that fills it. */
#pragma once

#include "restore/capture.h"
#include "restore/memory.h"
#include "snapshot-format/snapshot.h"

/* Starts as all zeros. */
struct ram {
	struct lazy_memory memory; /* with no client if there is no pager */
	enum memory_kind kind;
	struct page_set bad;	 /* the pager's, if there is one */
	struct page_set removed; /* only with a pager, and then its own */
	struct hot_set hot;
	struct learner *learner; /* may be NULL */
	struct pager *pager;
};

/* How to bring the RAM of a snapshot back. */
struct strategy {
	enum memory_kind kind;
	struct client_config client;
	bool eager;	 /* the caller waits until all is loaded */
	bool prefault;	 /* the caller waits for the hot set, and has KVM map it */
	bool exact;	 /* prefetch just the pages that a trace named */
	bool discards;	 /* ram_discard() will be called */
	bool learns;	 /* a save gets a hot set that has what this restore needed */
	const char *raw; /* for MEMORY_FILE */
};

/* Maps RAM that is all zeros. Call ram_free() afterwards, even if this fails. */
int ram_create(struct ram *ram, uint64_t size_bytes, bool huge, struct error *err);

/* Likewise for the RAM of a snapshot, and starts loading it. */
int ram_restore(struct ram *ram, struct snapshot *snapshot, const struct strategy *strategy,
		struct error *err);

void ram_free(struct ram *ram);

/* Frees the whole pages in a range of the image. They are zero from now on, even if they were bad.
 */
void ram_discard(struct ram *ram, uint64_t offset, uint64_t size_bytes);

/* Discards all of it, so that the snapshot is no longer needed. */
int ram_clear(struct ram *ram, struct error *err);

/* These two need the vCPUs to be stopped. */
struct page_source *ram_capture(struct ram *ram, struct error *err);
int ram_get_trace(struct ram *ram, struct trace *trace, struct error *err);
