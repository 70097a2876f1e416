/* An address space that is being filled: where its pages go, and which have arrived. */
#pragma once

#include "restore/uffd.h"
#include "snapshot-format/pages.h"

/* Memory that is registered with the userfaultfd, and the pages of the source that belong there. */
struct region {
	uint64_t host_addr;
	uint64_t first_page;
	uint64_t page_count;
};

/* Any thread may use a space. Only the sets and the counters change, and they are atomic. */
struct space {
	struct uffd uffd;
	struct region *regions;
	size_t region_count;
	struct page_set loaded; /* joined just after a page is installed */
	struct page_set bad;	/* joined just before a page is poisoned */
	_Atomic uint64_t pages_copied, pages_zeroed, pages_poisoned;
};

/* Copies the regions, and borrows the userfaultfd. */
int space_init(struct space *space, const struct uffd *uffd, const struct region *regions,
	       size_t region_count, uint64_t page_count, struct error *err);
void space_free(struct space *space);

bool space_find_page(const struct space *space, uint64_t host_addr, uint64_t *page);

static inline bool space_can_poison(const struct space *space)
{
	return space->uffd.features & UFFD_FEATURE_POISON;
}

/*
 * Installs the pages of a window that are in mask, and wakes nobody. Zero pages in `written` get
 * memory of their own at once. Bad pages stay missing if the kernel cannot poison. Returns how many
 * pages this call installed, which leaves out those that another thread got to first.
 */
int space_install(struct space *space, uint64_t window, uint64_t mask, uint64_t written,
		  const struct window_pages *pages, struct error *err);

/* Hands the memory back to the kernel, for which a missing page is zero. */
void space_unregister(struct space *space);
