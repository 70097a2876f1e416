/* Puts the pages of lazy memory that have been written back to what its source has. */
#pragma once

#include "restore/pager/memory.h"

struct rewinder;

struct rewind_totals {
	uint64_t copied_pages;	/* kept pages that had changed */
	uint64_t dropped_pages; /* written pages that were not kept */
	uint64_t kept_pages;
};

/* Borrows the memory, and takes a reference to its pager's source. */
struct rewinder *rewinder_create(struct lazy_memory *memory, struct page_source *source,
				 uint64_t keep_bytes, struct error *err);

/* The rewinder may be NULL. */
void rewinder_destroy(struct rewinder *rewinder);

/*
 * `written` has at least the pages that were written or discarded since the last call, and is
 * emptied. Unless `changed` is NULL they are added to that. Nothing may be using the memory, and
 * after a failure nothing may use it again.
 */
int rewinder_run(struct rewinder *rewinder, struct page_set *written, struct page_set *changed,
		 struct rewind_totals *totals, struct error *err);

/* Changes keep_bytes, from the next run on. */
void rewinder_set_limit(struct rewinder *rewinder, uint64_t keep_bytes);

/* The pages that stay mapped for writing. */
const struct page_set *rewinder_kept(const struct rewinder *rewinder);
