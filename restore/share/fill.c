/* Threads take the blocks of 2 MiB in order, and fill each in every cache that has a part of it. */
#include "restore/share/fill.h"

#include <inttypes.h>

#include "restore/mapping.h"
#include "restore/share/folder.h"
#include "restore/share/share.h"
#include "snapshot-format/layout/layout.h"

struct fill {
	/* Fixed while the threads run. */
	struct share *share;
	struct page_set stored; /* the pages that the oldest file names */
	uint64_t window_count;
	const struct progress *progress;

	_Atomic uint64_t next_window;

	/* Under the lock. */
	pthread_mutex_t lock;
	struct fill_totals *totals;
	uint64_t done_bytes;
	struct error *err;
	bool failed;
};

static bool keeps(const struct share_layer *layer, uint64_t window)
{
	return !layer->source->parent || page_set_get(&layer->own, window);
}

/* The most that the block which starts at a window takes up, in all the caches. */
static uint64_t block_bytes(const struct fill *fill, uint64_t first)
{
	uint64_t size_bytes = 0, end = MIN(first + HUGE_PAGE_WINDOWS, fill->window_count);
	bool stored = false;

	for (uint64_t window = first; window < end; window++) {
		stored |= page_set_get(&fill->stored, window) != 0;
		for (size_t i = 0; i + 1 < fill->share->layer_count; i++)
			size_bytes += keeps(&fill->share->layers[i], window) ? WINDOW_BYTES : 0;
	}
	return size_bytes + (stored ? (end - first) * WINDOW_BYTES : 0);
}

static int refuse_for_room(const struct fill *fill, struct error *err)
{
	struct share_usage usage;

	if (share_survey(false, &usage, err))
		return -1;
	return fail(
		err, ENOSPC,
		"%s needs %" PRIu64
		" MiB in %s, which has no room; raise THAW_SHARE_LIMIT (now %" PRIu64
		" MiB), stop the guests of other snapshots, or set THAW_SHARE_DIR to a larger tmpfs",
		fill->share->pages.name, howmany(fill->totals->size_bytes, MIB), usage.folder,
		usage.limit_bytes / MIB);
}

static int fill_block(struct fill *fill, struct page_reader **readers, uint64_t first,
		      struct fill_totals *found, struct error *err)
{
	uint64_t end = MIN(first + HUGE_PAGE_WINDOWS, fill->window_count);
	uint64_t counted = 0; /* the windows that a newer file has answered for */

	for (size_t i = 0; i < fill->share->layer_count; i++) {
		const struct share_layer *layer = &fill->share->layers[i];
		struct window_pages pages;

		for (uint64_t window = first; window < end; window++) {
			if (!keeps(layer, window))
				continue;
			if (page_source_read(layer->cache, &readers[i], window, WHOLE_WINDOW,
					     &pages, err))
				return -1;
			if (!cache_has_window(layer->cache, window))
				return refuse_for_room(fill, err);
			if (!(counted & page_bit(window)))
				found->damaged_pages += mask_count(pages.damaged);
			counted |= page_bit(window);
		}
		found->huge_bytes += cache_make_huge(layer->cache, first) ? HUGE_PAGE_BYTES : 0;
	}
	return 0;
}

static void work(void *argument)
{
	struct fill *fill = argument;
	struct page_reader *readers[MAX_CHAIN_LENGTH] = { 0 };
	bool go_on = true;
	struct error err;

	while (go_on) {
		uint64_t first = atomic_fetch_add(&fill->next_window, HUGE_PAGE_WINDOWS);
		struct fill_totals found = { 0 };
		int result;

		if (first >= fill->window_count)
			break;
		result = fill_block(fill, readers, first, &found, &err);

		pthread_mutex_lock(&fill->lock);
		fill->totals->huge_bytes += found.huge_bytes;
		fill->totals->damaged_pages += found.damaged_pages;
		fill->done_bytes += block_bytes(fill, first);
		if (!fill->failed && (result || progress_report(fill->progress, fill->done_bytes,
								fill->totals->size_bytes, &err))) {
			fill->failed = true;
			*fill->err = err;
		}
		go_on = !fill->failed;
		pthread_mutex_unlock(&fill->lock);
	}
	for (size_t i = 0; i < fill->share->layer_count; i++)
		page_reader_close(readers[i]);
}

/* One that can never fit is refused before it has pushed any other cache out. */
static int check_size(struct fill *fill, struct error *err)
{
	struct page_source *oldest = fill->share->layers[fill->share->layer_count - 1].source;
	struct share_usage usage;

	if (page_set_init(&fill->stored, oldest->page_count, err) ||
	    oldest->ops->find_own(oldest, &fill->stored, err) || share_survey(false, &usage, err))
		return -1;
	for (uint64_t window = 0; window < fill->window_count; window += HUGE_PAGE_WINDOWS)
		fill->totals->size_bytes += block_bytes(fill, window);
	return fill->totals->size_bytes > usage.limit_bytes ? refuse_for_room(fill, err) : 0;
}

int share_fill(struct page_source *snapshot, const struct progress *progress,
	       struct fill_totals *totals, struct error *err)
{
	struct fill fill = {
		.share = share_open(snapshot, true, err),
		.window_count = window_count(snapshot->page_count),
		.progress = progress,
		.lock = PTHREAD_MUTEX_INITIALIZER,
		.totals = totals,
		.err = err,
	};

	*totals = (struct fill_totals){ 0 };
	if (!fill.share)
		return -1;
	if (check_size(&fill, err))
		fill.failed = true;
	else
		run_on_every_cpu("fill", work, &fill);
	for (size_t i = fill.share->layer_count; !fill.failed && i--;)
		fill.failed = share_file_mark_filled(fill.share->layers[i].file, err);
	page_set_free(&fill.stored);
	share_put(fill.share);
	return fill.failed ? -1 : 0;
}
