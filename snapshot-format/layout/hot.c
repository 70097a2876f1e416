/*
 * The next request will not touch quite the pages that the recorded ones did, but it will touch
 * pages near them, and a miss costs as much as loading dozens of pages ahead of time. So short
 * gaps between touched pages are loaded too.
 *
 * Each window becomes one batch, which keeps runs long. Batches go in the order of their first
 * touch, so that a guest which starts at once finds its first pages already there.
 */
#include "snapshot-format/layout/hot.h"

#include <stdlib.h>

/*
 * 16 and 64 are no faster. With 8 or less, misses go to disk, and a cold restore is a third slower.
 */
#define MAX_GAP_PAGES 32

struct candidate {
	struct hot_batch batch;
	uint64_t rank; /* the earliest position in any trace */
};

static int by_window(const void *a, const void *b)
{
	const struct candidate *left = a, *right = b;

	return (left->batch.window > right->batch.window) -
	       (left->batch.window < right->batch.window);
}

static int by_rank(const void *a, const void *b)
{
	const struct candidate *left = a, *right = b;

	return left->rank == right->rank ? by_window(a, b) : left->rank < right->rank ? -1 : 1;
}

/* `places` holds, for each window, the position of its candidate plus one. */
static int add_trace(struct buffer *candidates, uint32_t *places, const struct trace *trace,
		     struct error *err)
{
	for (size_t i = 0; i < trace_length(trace); i++) {
		const struct trace_entry *entry = trace_entry(trace, i);
		uint64_t window = page_window(entry->page);
		struct candidate *candidate;

		if (!candidates->data || !places[window]) {
			struct candidate fresh = { .batch.window = window, .rank = i };

			if (buffer_append(candidates, &fresh, sizeof(fresh), err))
				return -1;
			places[window] = candidates->size_bytes / sizeof(fresh);
		}
		candidate = (struct candidate *)candidates->data + places[window] - 1;
		candidate->rank = MIN(candidate->rank, i);
		candidate->batch.touched |= page_bit(entry->page);
		if (entry->written)
			candidate->batch.written |= page_bit(entry->page);
	}
	return 0;
}

/* Takes candidates in address order. A gap is shorter than a window, so it spans two at most. */
static void fill_gaps(struct candidate *candidates, size_t count)
{
	struct hot_batch *previous = NULL;
	uint64_t previous_page = 0;

	for (size_t i = 0; i < count; i++) {
		struct hot_batch *batch = &candidates[i].batch;

		batch->load = batch->touched;
		for_each_bit(bit, batch->touched) {
			uint64_t page = batch->window * WINDOW_PAGES + bit;

			if (previous && page - previous_page - 1 <= MAX_GAP_PAGES) {
				previous->load |=
					window_mask(previous->window, previous_page, page);
				batch->load |= window_mask(batch->window, previous_page, page);
			}
			previous = batch;
			previous_page = page;
		}
	}
}

static int arrange(struct hot_set *hot, struct candidate *candidates, size_t count,
		   struct error *err)
{
	hot->batches = allocate(count * sizeof(*hot->batches), err);
	if (!hot->batches)
		return -1;
	qsort(candidates, count, sizeof(*candidates), by_window);
	fill_gaps(candidates, count);
	qsort(candidates, count, sizeof(*candidates), by_rank);
	for (size_t i = 0; i < count; i++)
		hot->batches[i] = candidates[i].batch;
	hot->batch_count = count;
	return 0;
}

int hot_set_build(struct hot_set *hot, const struct trace *traces, size_t trace_count,
		  uint64_t page_count, struct error *err)
{
	size_t places_bytes = window_count(page_count) * sizeof(uint32_t);
	uint32_t *places = sparse_allocate(places_bytes, err);
	struct buffer candidates = { 0 };
	int result = places ? 0 : -1;

	*hot = (struct hot_set){ .is_broad = trace_count >= BROAD_REQUESTS };
	for (size_t i = 0; !result && i < trace_count; i++)
		result = add_trace(&candidates, places, &traces[i], err);
	if (!result && candidates.data)
		result = arrange(hot, (struct candidate *)candidates.data,
				 candidates.size_bytes / sizeof(struct candidate), err);
	buffer_free(&candidates);
	sparse_free(places, places_bytes);
	return result;
}

int hot_set_of_pages(struct hot_set *hot, const struct page_set *touched,
		     const struct page_set *written, uint64_t page_count, struct error *err)
{
	struct buffer batches = { 0 };

	for (uint64_t window = 0; window < touched->window_count; window++) {
		uint64_t mask = page_set_get(touched, window) & window_mask(window, 0, page_count);
		struct hot_batch batch = { window, mask, mask,
					   mask & page_set_get(written, window) };

		if (mask && buffer_append(&batches, &batch, sizeof(batch), err)) {
			buffer_free(&batches);
			return -1;
		}
	}
	*hot = (struct hot_set){ (struct hot_batch *)batches.data,
				 .batch_count = batches.size_bytes / sizeof(struct hot_batch) };
	return 0;
}

bool hot_set_is_valid(const struct hot_set *hot, uint64_t page_count)
{
	for (size_t i = 0; i < hot->batch_count; i++) {
		const struct hot_batch *batch = &hot->batches[i];

		if (batch->window >= window_count(page_count) ||
		    batch->load & ~window_mask(batch->window, 0, page_count) ||
		    batch->touched & ~batch->load || batch->written & ~batch->touched)
			return false;
	}
	return true;
}

uint64_t hot_set_page_count(const struct hot_set *hot)
{
	uint64_t count = 0;

	for (size_t i = 0; i < hot->batch_count; i++)
		count += mask_count(hot->batches[i].load);
	return count;
}

void hot_set_free(struct hot_set *hot)
{
	free(hot->batches);
	*hot = (struct hot_set){ 0 };
}
