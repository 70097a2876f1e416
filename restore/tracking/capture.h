/* Reads memory of this process that nothing is writing to, without making it load. */
#pragma once

#include "restore/pager/memory.h"
#include "snapshot-format/layout/trace.h"
#include "snapshot-format/pages/pages.h"

struct capture_spec {
	const uint8_t *memory; /* a private mapping */
	uint64_t page_count;
	enum memory_kind kind;
	struct page_source *backing; /* what the absent pages hold; NULL if they are zero */
	const struct page_set *bad;  /* the pages that must not be touched */

	/* Each of these may be NULL. */
	const struct page_set *removed; /* absent pages that are zero, whatever the backing has */
	const struct page_set *changed; /* for a diff, to which the other pages are `absent` */
	const struct page_set *present; /* as of some moment, in place of the page tables */
};

/* The memory as a page source. A pager may go on filling it meanwhile. */
struct page_source *capture_open(const struct capture_spec *spec, struct error *err);

/* Removes from a set those of its pages, among `suspects`, that are as the backing has them. */
int capture_drop_unchanged(const struct capture_spec *spec, const struct page_set *suspects,
			   struct page_set *set, struct error *err);

/*
 * Sets `written` in a trace of this memory to whether the page is in `known`, which may be NULL, or
 * now differs from the backing. The faults do not tell: KVM takes its asynchronous ones as writes,
 * whatever the guest was doing, and a page that was read first faults no more.
 */
int capture_mark_writes(const struct capture_spec *spec, const struct page_set *known,
			struct trace *trace, struct error *err);
