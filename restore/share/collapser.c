/*
 * A collapse copies 2 MiB and unmaps the block from every clone, which a guest that is just
 * starting would feel. So the first round waits a while, and the wait grows while there is nothing
 * new.
 */
#include "restore/share/collapser.h"

#include <poll.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "restore/mapping.h"

#define MIN_WAIT_MS 2000
#define MAX_WAIT_MS 64000

struct collapser {
	const struct share_layer *layers;
	size_t layer_count;
	int stop_fd;
	struct thread thread;
};

static bool stops_within(const struct collapser *collapser, int wait_ms)
{
	return poll(&(struct pollfd){ collapser->stop_fd, POLLIN, 0 }, 1, wait_ms) > 0;
}

/* The first block that cannot be made huge ends the round: there is no room, or no such pages. */
static void collapse_blocks(const struct collapser *collapser, struct page_source *cache)
{
	uint64_t end = align_down(cache->page_count / WINDOW_PAGES, HUGE_PAGE_WINDOWS);
	struct error ignored;
	struct cache_summary *summaries = cache_summarize(cache, &ignored);

	for (uint64_t window = 0; summaries && window < end; window += HUGE_PAGE_WINDOWS) {
		const struct cache_summary *summary = &summaries[window / SUMMARY_WINDOWS];
		uint64_t ripe = whole_blocks(summary_complete(summary)) &
				~whole_blocks(~summary->solid) & ~summary->huge;

		if (ripe & page_bit(window) &&
		    (stops_within(collapser, 0) || !cache_make_huge(cache, window)))
			break;
	}
	free(summaries);
}

static void work(void *argument)
{
	const struct collapser *collapser = argument;
	uint64_t seen = UINT64_MAX;
	int wait_ms = MIN_WAIT_MS;

	while (!stops_within(collapser, wait_ms)) {
		uint64_t progress = 0;

		for (size_t i = 0; i < collapser->layer_count; i++)
			progress += cache_progress(collapser->layers[i].cache);
		for (size_t i = 0; progress != seen && i < collapser->layer_count; i++)
			collapse_blocks(collapser, collapser->layers[i].cache);
		wait_ms = progress == seen ? MIN(2 * wait_ms, MAX_WAIT_MS) : MIN_WAIT_MS;
		seen = progress;
	}
}

struct collapser *collapser_start(const struct share_layer *layers, size_t layer_count,
				  struct error *err)
{
	struct collapser *collapser = allocate(sizeof(*collapser), err);

	if (!collapser)
		return NULL;
	*collapser = (struct collapser){ layers, layer_count, .stop_fd = eventfd(0, EFD_CLOEXEC) };
	if (collapser->stop_fd < 0)
		error_set_errno(err, "cannot create an eventfd");
	else if (!thread_start(&collapser->thread, "collapse", work, collapser, err))
		return collapser;
	close_if_open(collapser->stop_fd);
	free(collapser);
	return NULL;
}

void collapser_stop(struct collapser *collapser)
{
	if (!collapser)
		return;
	eventfd_write(collapser->stop_fd, 1);
	thread_join(&collapser->thread);
	close(collapser->stop_fd);
	free(collapser);
}
