/* Fills the shared caches of a snapshot ahead of any restore. */
#pragma once

#include "snapshot-format/pages/pages.h"

struct fill_totals {
	uint64_t size_bytes; /* that the caches of the chain need */
	uint64_t huge_bytes; /* the part that is in huge pages */
	uint64_t damaged_pages;
};

/*
 * Checks and unpacks every page of a snapshot and of its ancestors, and marks their caches as
 * filled. It may be killed, or run beside clones and other fills, and goes on from what is there.
 */
int share_fill(struct page_source *snapshot, const struct progress *progress,
	       struct fill_totals *totals, struct error *err);
