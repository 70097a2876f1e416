/* Makes guest RAM like another source, by writing to it as a device would. */
#include <inttypes.h>

#include "vmm/machine/ram.h"

static int refuse_bad(const struct page_source *target, uint64_t window, uint64_t mask,
		      struct error *err)
{
	return fail(err, EBADMSG,
		    "%s has a bad or damaged page, %" PRIu64
		    ", that the guest has not; use 'thaw restore' for it",
		    target->name, window * WINDOW_PAGES + mask_first(mask));
}

static int compare_window(struct page_reader *ours, struct page_reader *theirs, uint64_t window,
			  struct ram_difference *difference, struct error *err)
{
	uint64_t want = page_set_get(&difference->pages, window), same = 0;
	struct window_pages now, wanted;

	if (page_reader_read(ours, window, want, &now, err) ||
	    page_reader_read(theirs, window, want, &wanted, err))
		return -1;
	if (wanted.bad & ~now.bad)
		return refuse_bad(theirs->source, window, wanted.bad & ~now.bad, err);
	for_each_bit(i, want)
		same |= window_pages_agree(&now, &wanted, i) ? page_bit(i) : 0;
	page_set_remove(&difference->pages, window, same);
	page_set_add(&difference->bad, window, now.bad & ~same);
	return 0;
}

int ram_compare(struct ram *ram, struct page_source *target, struct ram_difference *difference,
		struct error *err)
{
	const struct page_set *set = &difference->pages;
	struct page_source *own = ram_capture(ram, NULL, CAPTURE_STILL, err);
	struct page_reader *ours = own ? page_reader_open(own, err) : NULL;
	struct page_reader *theirs = ours ? page_reader_open(target, err) : NULL;
	int result = theirs ? 0 : -1;

	/* A page that was lost to a damaged file may be whole in the target's. */
	page_set_join(&difference->pages, &ram->bad);
	for (uint64_t window = 0; !result && window < set->window_count; window++) {
		if (page_set_get(set, window))
			result = compare_window(ours, theirs, window, difference, err);
	}
	page_reader_close(theirs);
	page_reader_close(ours);
	page_source_put(own);
	return result;
}

/* A page that is to be zero is freed, if it can be. So is a bad one, which makes it good. */
static int copy_run(struct ram *ram, uint64_t window, uint64_t run, bool has_bad,
		    const struct window_pages *pages, struct error *err)
{
	uint64_t offset = window * WINDOW_BYTES + mask_first(run) * PAGE_BYTES;
	uint64_t size_bytes = mask_count(run) * PAGE_BYTES;
	bool is_zero = (has_bad || !(run & pages->data)) && ram_discard(ram, offset, size_bytes);

	if (has_bad && !is_zero)
		return fail(err, EHWPOISON,
			    "cannot replace a bad page of the guest; use 'thaw restore'");
	if (!is_zero || run & pages->data)
		window_pages_copy(pages, run, ram->memory.host + offset);
	tracker_note_change(&ram->tracker, offset, size_bytes);
	return 0;
}

int ram_copy_from(struct ram *ram, struct page_source *target,
		  const struct ram_difference *difference, struct rewind_totals *totals,
		  struct error *err)
{
	const struct page_set *set = &difference->pages;
	struct page_reader *reader = page_reader_open(target, err);
	int result = reader ? 0 : -1;
	struct window_pages pages;

	for (uint64_t window = 0; !result && window < set->window_count; window++) {
		uint64_t mask = page_set_get(set, window),
			 bad = page_set_get(&difference->bad, window);

		if (!mask)
			continue;
		result = page_reader_read(reader, window, mask, &pages, err);
		if (!result && pages.bad)
			result = refuse_bad(target, window, pages.bad, err);
		for_each_run(run, mask & pages.data) {
			if (!result)
				result = copy_run(ram, window, run, run & bad, &pages, err);
		}
		for_each_run(run, mask & ~pages.data) {
			if (!result)
				result = copy_run(ram, window, run, run & bad, &pages, err);
		}
		totals->copied_pages += mask_count(mask & pages.data);
		totals->dropped_pages += mask_count(mask & ~pages.data);
	}
	page_reader_close(reader);
	return result;
}
