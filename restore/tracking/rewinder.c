/*
 * A written page is either kept or dropped. To keep it is to copy the old bytes over it, so it
 * stays mapped here and in KVM, and the next write to it costs nothing. To drop it frees its
 * memory, and the next write costs a fault and a copy.
 *
 * Every written page is kept while there is room. Once there is none, pages that have not changed
 * for a few rounds give way to those that are written round after round. A write that leaves a
 * page as it was cannot be seen, but such a page comes back by that rule.
 *
 * A block that was copied as one huge page is kept or dropped whole. Nothing tells which of its
 * pages were written, so all are compared.
 */
#include "restore/tracking/rewinder.h"

#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "restore/share/anonymous.h"

/* For how many rounds a kept page may stay unchanged: with others waiting, and without. */
#define CROWDED_IDLE_ROUNDS 8
#define MAX_IDLE_ROUNDS	    64

/* With others waiting, a page must have been written at most this many rounds before too. */
#define RECENT_ROUNDS 2

/* Memory with no shared cache has one of its own, so that a block is decoded only once. */
#define OWN_CACHE_BYTES (32 * MIB)

struct rewinder {
	struct lazy_memory *memory;
	struct page_reader *reader;
	struct page_set bad, removed; /* the pager's */
	struct page_set kept;
	uint64_t kept_pages, limit_pages;
	uint8_t *written_in; /* for each page, the last round that wrote it; both wrap */
	uint8_t round;
	bool crowded;	  /* the last round had no room for some page */
	bool out_of_room; /* likewise for this one */
};

static struct page_reader *open_reader(struct page_source *source, bool cached, uint64_t keep_bytes,
				       struct error *err)
{
	struct cache_file *file;
	struct page_reader *reader;

	if (cached)
		return page_reader_open(source, err);
	file = cache_file_anonymous(OWN_CACHE_BYTES + keep_bytes, err);
	source = file ? cache_open(source, file, err) : NULL;
	reader = source ? page_reader_open(source, err) : NULL;
	page_source_put(source);
	return reader;
}

/*
 * In a transparent huge page one write would count as 512. And to split or merge pages, the kernel
 * may put its zero page in place of one that has been filled with zeros, which would hide a write.
 */
static void keep_pages_apart(const struct lazy_memory *memory)
{
	madvise(memory->host, memory->size_bytes, MADV_UNMERGEABLE);
	if (!memory->share) {
		madvise(memory->host, memory->size_bytes, MADV_NOHUGEPAGE);
		return;
	}
	for_each_extent(extent, &memory->share->extents) {
		if (extent->kind == EXTENT_ZERO)
			madvise(memory->host + extent->first_page * PAGE_BYTES,
				(extent->end_page - extent->first_page) * PAGE_BYTES,
				MADV_NOHUGEPAGE);
	}
}

struct rewinder *rewinder_create(struct lazy_memory *memory, struct page_source *source,
				 uint64_t keep_bytes, struct error *err)
{
	struct space_state *state = pager_client_state(memory->client);
	struct rewinder *rewinder = allocate(sizeof(*rewinder), err);

	if (!rewinder)
		return NULL;
	*rewinder = (struct rewinder){ .memory = memory,
				       .bad = space_state_pages(state, SET_BAD),
				       .removed = space_state_pages(state, SET_REMOVED),
				       .limit_pages = keep_bytes / PAGE_BYTES };
	keep_pages_apart(memory);
	rewinder->reader = open_reader(source, memory->share, keep_bytes, err);
	if (rewinder->reader && !page_set_init(&rewinder->kept, source->page_count, err))
		rewinder->written_in = sparse_allocate(source->page_count, err);
	if (rewinder->written_in)
		return rewinder;
	rewinder_destroy(rewinder);
	return NULL;
}

void rewinder_destroy(struct rewinder *rewinder)
{
	if (!rewinder)
		return;
	sparse_free(rewinder->written_in, rewinder->memory->size_bytes / PAGE_BYTES);
	page_set_free(&rewinder->kept);
	page_reader_close(rewinder->reader);
	free(rewinder);
}

void rewinder_set_limit(struct rewinder *rewinder, uint64_t keep_bytes)
{
	rewinder->limit_pages = keep_bytes / PAGE_BYTES;
	rewinder->out_of_room = false;
}

const struct page_set *rewinder_kept(const struct rewinder *rewinder)
{
	return &rewinder->kept;
}

static uint8_t rounds_since_write(const struct rewinder *rewinder, uint64_t page)
{
	return rewinder->round - rewinder->written_in[page];
}

/* Returns those of some newly written pages that are to be kept. */
static uint64_t admit(struct rewinder *rewinder, uint64_t window, uint64_t mask, uint64_t room)
{
	uint64_t admitted = 0;

	for_each_bit(i, mask) {
		uint64_t page = window * WINDOW_PAGES + i;

		if (!room) {
			rewinder->out_of_room = true;
		} else if (!rewinder->crowded ||
			   rounds_since_write(rewinder, page) <= RECENT_ROUNDS) {
			admitted |= page_bit(i);
			room--;
		}
		rewinder->written_in[page] = rewinder->round;
	}
	return admitted;
}

/* Returns the pages that had changed. */
static uint64_t copy_back(struct rewinder *rewinder, uint64_t window, uint64_t mask,
			  const struct window_pages *pages, struct rewind_totals *totals)
{
	uint64_t copied = 0;

	for_each_bit(i, mask) {
		const uint8_t *old = pages->data & page_bit(i) ? pages->bytes[i] : zero_block;
		uint64_t page = window * WINDOW_PAGES + i;
		uint8_t *now = rewinder->memory->host + page * PAGE_BYTES;

		if (memcmp(now, old, PAGE_BYTES) != 0) {
			memcpy(now, old, PAGE_BYTES);
			rewinder->written_in[page] = rewinder->round;
			copied |= page_bit(i);
		}
	}
	totals->copied_pages += mask_count(copied);
	return copied;
}

/* Returns those of some pages that have not changed for too long. */
static uint64_t find_idle(const struct rewinder *rewinder, uint64_t window, uint64_t mask)
{
	unsigned int max_idle = rewinder->crowded ? CROWDED_IDLE_ROUNDS : MAX_IDLE_ROUNDS;
	uint64_t idle = 0;

	for_each_bit(i, mask) {
		if (rounds_since_write(rewinder, window * WINDOW_PAGES + i) > max_idle)
			idle |= page_bit(i);
	}
	return idle;
}

/* A huge page cannot be dropped in part, and is reserved anyway. */
static int rewind_huge(struct rewinder *rewinder, uint64_t window, uint64_t mask,
		       const struct window_pages *pages, struct rewind_totals *totals,
		       struct error *err)
{
	if (pages->bad)
		return fail(
			err, EHWPOISON,
			"the guest has freed a huge page of which a part is bad; restore it without --huge-pages");
	copy_back(rewinder, window, mask, pages, totals);
	return 0;
}

static int rewind_window(struct rewinder *rewinder, uint64_t window, uint64_t written,
			 struct rewind_totals *totals, struct error *err)
{
	uint64_t was_kept = page_set_get(&rewinder->kept, window);
	uint64_t mask = (written | was_kept) & ~page_set_get(&rewinder->bad, window);
	struct window_pages pages;
	uint64_t keepable, kept;

	if (page_reader_read(rewinder->reader, window, mask, &pages, err))
		return -1;
	if (rewinder->memory->kind == MEMORY_HUGE)
		return rewind_huge(rewinder, window, mask, &pages, totals, err);
	/* A discarded page has no memory to copy to, and may have been a bad one. */
	keepable = mask & ~page_set_get(&rewinder->removed, window) & ~pages.bad;
	kept = rewinder->kept_pages > rewinder->limit_pages ? 0 : keepable & was_kept;
	kept |= admit(rewinder, window, keepable & ~was_kept,
		      rewinder->limit_pages - MIN(rewinder->kept_pages, rewinder->limit_pages));
	copy_back(rewinder, window, kept, &pages, totals);
	kept &= ~find_idle(rewinder, window, kept);

	page_set_remove(&rewinder->kept, window, ~kept);
	page_set_add(&rewinder->kept, window, kept & ~was_kept);
	rewinder->kept_pages = rewinder->kept_pages + mask_count(kept) - mask_count(was_kept);
	mask &= ~kept;
	totals->dropped_pages += mask_count(mask);
	return mask ? lazy_memory_revert(rewinder->memory, window, mask, &pages, err) : 0;
}

static bool can_keep_block(const struct rewinder *rewinder, uint64_t first, uint64_t others)
{
	for (uint64_t window = first; window < first + HUGE_PAGE_WINDOWS; window++) {
		if (page_set_get(&rewinder->removed, window) | page_set_get(&rewinder->bad, window))
			return false;
	}
	return others + HUGE_PAGE_PAGES <= rewinder->limit_pages;
}

static int rewind_block(struct rewinder *rewinder, uint64_t first, struct page_set *written,
			struct page_set *changed, struct rewind_totals *totals, struct error *err)
{
	bool keeps;

	for (uint64_t window = first; window < first + HUGE_PAGE_WINDOWS; window++)
		rewinder->kept_pages -= mask_count(page_set_get(&rewinder->kept, window));
	keeps = can_keep_block(rewinder, first, rewinder->kept_pages);
	for (uint64_t window = first; window < first + HUGE_PAGE_WINDOWS; window++) {
		uint64_t mask = WHOLE_WINDOW;
		struct window_pages pages;

		page_set_remove(written, window, WHOLE_WINDOW);
		if (keeps) {
			if (page_reader_read(rewinder->reader, window, mask, &pages, err))
				return -1;
			mask = copy_back(rewinder, window, mask, &pages, totals);
			page_set_add(&rewinder->kept, window, WHOLE_WINDOW);
		} else {
			page_set_remove(&rewinder->kept, window, WHOLE_WINDOW);
		}
		if (changed)
			page_set_add(changed, window, mask);
	}
	if (keeps) {
		rewinder->kept_pages += HUGE_PAGE_PAGES;
		return 0;
	}
	totals->dropped_pages += HUGE_PAGE_PAGES;
	return lazy_memory_drop_block(rewinder->memory, first, err);
}

int rewinder_run(struct rewinder *rewinder, struct page_set *written, struct page_set *changed,
		 struct rewind_totals *totals, struct error *err)
{
	*totals = (struct rewind_totals){ 0 };
	rewinder->round++;
	rewinder->crowded = rewinder->out_of_room;
	rewinder->out_of_room = false;
	for (uint64_t window = 0; window < written->window_count; window++) {
		uint64_t mask = page_set_get(written, window);

		if (!(window % HUGE_PAGE_WINDOWS) &&
		    lazy_memory_owns_block(rewinder->memory, window)) {
			if (rewind_block(rewinder, window, written, changed, totals, err))
				return -1;
			window += HUGE_PAGE_WINDOWS - 1;
			continue;
		}
		if (!mask && !page_set_get(&rewinder->kept, window))
			continue;
		page_set_remove(written, window, mask);
		if (changed)
			page_set_add(changed, window, mask);
		if (rewind_window(rewinder, window, mask, totals, err))
			return -1;
	}
	totals->kept_pages = rewinder->kept_pages;
	return 0;
}
