/*
 * Poison for kernels without UFFDIO_POISON, in our own address space.
 *
 * A bad page is left missing. When something faults on it, the pager takes away all access to the
 * page and wakes the faulter, whose access then fails. A failed KVM_RUN says only EFAULT, and not
 * where. So there is one fence, which moves to the bad page that faulted last and leaves the
 * previous one missing again. Whoever fails while the fence stands still has hit the fenced page.
 * Whoever fails while it moves tries again.
 */
#pragma once

#include <pthread.h>

#include "snapshot-format/base/window.h"

struct fence {
	pthread_mutex_t lock;
	uint64_t host_addr;	/* under the lock; 0 before the first move */
	_Atomic uint64_t epoch; /* changes under the lock, after each move */
};

#define FENCE_INITIALIZER                         \
	{                                         \
		.lock = PTHREAD_MUTEX_INITIALIZER \
	}

int fence_move(struct fence *fence, uint64_t host_addr, uint64_t page_bytes, struct error *err);

/* Takes the fence away if it is in a range whose pages are no longer bad. */
void fence_lift(struct fence *fence, uint64_t host_addr, uint64_t size_bytes, uint64_t page_bytes);

/* Take this before an access that may fail. */
static inline uint64_t fence_epoch(const struct fence *fence)
{
	return fence->epoch;
}

enum fence_verdict {
	FENCE_HIT,	 /* the access was to *host_addr */
	FENCE_MOVED,	 /* make the access again */
	FENCE_UNRELATED, /* it failed for some other reason */
};

enum fence_verdict fence_explain(struct fence *fence, uint64_t epoch, uint64_t *host_addr);
