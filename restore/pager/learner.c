/*
 * A prefetched page that is used causes no fault, so there is no telling which of the old hot set
 * is still wanted. It is kept, and what was missed goes after it. To stop that from growing for
 * ever the tail of the old set gives way, being the least urgent. If it is needed after all, it
 * comes back.
 */
#include "restore/pager/learner.h"

#include <stdlib.h>

/* The limit is this share of RAM, or the least if that is more. */
#define RAM_SHARE	4
#define MIN_LIMIT_PAGES (128 * MIB / PAGE_BYTES)

struct learner {
	const struct hot_set *inherited;
	uint64_t page_count, limit_pages;

	pthread_mutex_t lock; /* covers the rest */
	struct page_set missed;
	uint64_t missed_pages;
	struct buffer windows; /* of uint64_t, in the order of their first miss */
};

struct learner *learner_create(const struct hot_set *inherited, uint64_t page_count,
			       struct error *err)
{
	struct learner *learner = allocate(sizeof(*learner), err);

	if (!learner || page_set_init(&learner->missed, page_count, err)) {
		free(learner);
		return NULL;
	}
	learner->inherited = inherited;
	learner->page_count = page_count;
	learner->limit_pages = MAX(page_count / RAM_SHARE, MIN_LIMIT_PAGES);
	pthread_mutex_init(&learner->lock, NULL);
	return learner;
}

void learner_destroy(struct learner *learner)
{
	if (!learner)
		return;
	page_set_free(&learner->missed);
	buffer_free(&learner->windows);
	free(learner);
}

void learner_note(struct learner *learner, uint64_t window, uint64_t mask)
{
	struct error ignored;

	pthread_mutex_lock(&learner->lock);
	if (mask && learner->missed_pages < learner->limit_pages &&
	    (page_set_get(&learner->missed, window) ||
	     !buffer_append(&learner->windows, &window, sizeof(window), &ignored)))
		learner->missed_pages += mask_count(page_set_add(&learner->missed, window, mask));
	pthread_mutex_unlock(&learner->lock);
}

/* With the lock. A window has one batch, which is why `listed` has a bit for each. */
static void merge(struct learner *learner, struct hot_set *hot, struct page_set *listed)
{
	const uint64_t *windows = (const void *)learner->windows.data;
	uint64_t old_pages = learner->limit_pages -
			     MIN(learner->missed_pages, learner->limit_pages / 2),
		 pages = 0;
	size_t old_count = learner->inherited->batch_count;

	for (size_t i = 0; i < old_count + learner->windows.size_bytes / sizeof(*windows); i++) {
		struct hot_batch batch =
			i < old_count ? learner->inherited->batches[i] :
					(struct hot_batch){ .window = windows[i - old_count] };

		if (pages >= (i < old_count ? old_pages : learner->limit_pages) ||
		    !page_set_add(listed, page_window(batch.window), page_bit(batch.window)))
			continue;
		batch.load |= page_set_get(&learner->missed, batch.window);
		pages += mask_count(batch.load);
		hot->batches[hot->batch_count++] = batch;
	}
}

int learner_make_hot_set(struct learner *learner, struct hot_set *hot, struct error *err)
{
	uint64_t windows = window_count(learner->page_count);
	struct page_set listed;

	*hot = (struct hot_set){ 0 };
	if (page_set_init(&listed, windows, err))
		return -1;
	hot->batches = allocate(windows * sizeof(*hot->batches), err);
	pthread_mutex_lock(&learner->lock);
	if (hot->batches)
		merge(learner, hot, &listed);
	pthread_mutex_unlock(&learner->lock);
	page_set_free(&listed);
	return hot->batches ? 0 : -1;
}
