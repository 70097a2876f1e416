/*
 * An address space that is being filled, while its owner may be changing it.
 *
 * The kernel refuses to fill anything while an event is unread, and the owner goes on once it has
 * been read. So reading and applying events must exclude deciding on a page and installing it, or
 * old bytes could land in a range that has just been removed. That is what the lock is for.
 *
 * Functions here fail with EAGAIN while the owner is changing its mappings, and with ESRCH once it
 * has gone. They wake nobody.
 */
#pragma once

#include "restore/pager/space-state.h"
#include "restore/share/extents.h"
#include "snapshot-format/pages/pages.h"

struct space {
	struct space_state *state;
	struct uffd uffd;
	struct page_set loaded, bad, removed; /* the client state's */
	const struct extents *extents; /* NULL unless the memory is a private mapping of caches */
	pthread_rwlock_t lock;
	bool reserved; /* under the lock, for that thread */
	pthread_t reserver;
};

void space_init(struct space *space, struct space_state *state, const struct extents *extents);

static inline bool space_can_poison(const struct space *space)
{
	return space->uffd.features & UFFD_FEATURE_POISON;
}

/* What one read of the userfaultfd brought. */
struct uffd_messages {
	struct uffd_msg faults[INBOX_MESSAGES];
	size_t fault_count;
	struct space_state *children[INBOX_MESSAGES];
	size_t child_count;
	bool more;
};

/* Reads messages, and applies the events among them. *messages is valid even if this fails. */
int space_read(struct space *space, struct state_store *store, struct uffd_messages *messages,
	       struct error *err);

struct fault {
	uint64_t host_addr;
	bool write, minor;
	/* Found out by space_answer(). */
	uint64_t page;
	bool mapped; /* to a page of the source */
	bool huge;
	bool needs_loading;
};

/* Looks a fault up, and fills its page if that takes nothing from the source. */
int space_answer(struct space *space, struct fault *fault, struct error *err);

/* The pages of a window that have an address and are still to be loaded. */
uint64_t space_missing(struct space *space, uint64_t window, bool *huge);

/*
 * Installs those pages of a window that are in mask and still missing. Pages in `written` get
 * memory of their own at once. Bad pages stay out if the kernel cannot poison. Adds the pages that
 * this call installed to *installed, even if it then fails.
 */
int space_install(struct space *space, uint64_t window, uint64_t mask, uint64_t written,
		  const struct window_pages *pages, uint64_t *installed, struct error *err);

/* Likewise for the huge page that starts at a window. One bad part makes all of it bad. */
int space_install_huge(struct space *space, uint64_t window, uint8_t *bytes, bool bad,
		       uint64_t *installed, struct error *err);

/* While it is reserved, other threads fail with EAGAIN to fill anything. Events are still read. */
void space_reserve(struct space *space, bool reserved);

/* In a space of our own: makes pages missing, and no longer loaded. */
int space_forget(struct space *space, uint64_t first_page, uint64_t end_page, struct error *err);

/* Whether a bad page is missing for want of poison, so that it must go on faulting. */
bool space_has_unpoisoned(const struct space *space);

/* Hands the memory back to the kernel, for which a missing page is zero. */
int space_unregister(struct space *space, struct error *err);
