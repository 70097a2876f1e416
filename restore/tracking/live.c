/*
 * A page that was absent at the instant comes from the backing, whatever becomes of it. One that
 * was present is protected until it has been read. If it is written first, its window is copied
 * aside and the write goes on. When there is no room for that, the write waits.
 *
 * Either way the window becomes urgent, and is among the next that the snapshot's writer takes. So
 * a guest that writes hard is slowed to that writer's pace, and never waits for it to come round.
 */
#include "restore/tracking/live.h"

#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "restore/tracking/pagemap.h"
#include "restore/tracking/write-protect.h"

#define SLOTS (LIVE_BUFFER_BYTES / WINDOW_BYTES)

/* Room for a window for each thread that can be waiting. If it is ever short, one waits longer. */
#define MAX_WAITING 4096

struct slot {
	uint64_t window;
	uint64_t pages; /* those copied and not yet read; none if the slot is free */
	bool announced;
};

struct live {
	/* Fixed. */
	struct page_source pages;
	struct page_source *capture;
	struct lazy_memory *memory;
	struct page_set present;
	uint8_t *copies;
	int stop_fd;
	struct thread thread;
	bool lends;

	/* Under the lock. */
	pthread_mutex_t lock;
	struct page_set pending; /* protected, and neither read nor copied */
	struct page_set lent;	 /* being read in place */
	struct page_set awaited; /* whole windows in which a write is waiting */
	struct slot slots[SLOTS];
	uint64_t waiting[MAX_WAITING]; /* a ring of windows */
	size_t waiting_head, waiting_tail;
};

struct live_reader {
	struct page_reader base;
	uint64_t loan; /* one more than the window that it has been lent */
	uint8_t bytes[WINDOW_BYTES];
};

static struct live *to_live(struct page_source *source)
{
	return container_of(source, struct live, pages);
}

static void copy_pages(uint8_t *to, const uint8_t *from, uint64_t mask)
{
	for_each_run(run, mask)
		memcpy(to + mask_first(run) * PAGE_BYTES, from + mask_first(run) * PAGE_BYTES,
		       mask_count(run) * PAGE_BYTES);
}

static int protect(struct live *live, uint64_t first_page, uint64_t end_page, bool on,
		   struct error *err)
{
	end_page = MIN(end_page, live->pages.page_count);
	return first_page < end_page ? uffd_protect(&live->memory->uffd,
						    live->memory->host + first_page * PAGE_BYTES,
						    (end_page - first_page) * PAGE_BYTES, on, err) :
				       0;
}

static int release(struct live *live, uint64_t window, struct error *err)
{
	return protect(live, window * WINDOW_PAGES, (window + 1) * WINDOW_PAGES, false, err);
}

/* With the lock. Returns whether the write may go on. */
static bool copy_aside(struct live *live, uint64_t window)
{
	uint64_t pending = page_set_get(&live->pending, window);

	for (size_t i = 0; pending && i < SLOTS; i++) {
		if (live->slots[i].pages)
			continue;
		copy_pages(live->copies + i * WINDOW_BYTES,
			   live->memory->host + window * WINDOW_BYTES, pending);
		live->slots[i] = (struct slot){ window, pending, false };
		page_set_remove(&live->pending, window, pending);
		return true;
	}
	if (pending && live->waiting_tail - live->waiting_head < MAX_WAITING)
		live->waiting[live->waiting_tail++ % MAX_WAITING] = window;
	if (!pending && !page_set_get(&live->lent, window))
		return true;
	page_set_add(&live->awaited, window, WHOLE_WINDOW);
	return false;
}

static void serve_writes(void *argument)
{
	struct live *live = argument;
	struct pollfd polled[] = { { write_protect_fault_fd(live->memory), POLLIN, 0 },
				   { live->stop_fd, POLLIN, 0 } };
	struct uffd_msg message;
	struct error ignored; /* destroy() lifts whatever protection is left */

	while (poll(polled, ARRAY_SIZE(polled), -1) < 0 || !polled[1].revents) {
		uint64_t window;
		bool go_on;

		if (read(polled->fd, &message, sizeof(message)) != sizeof(message))
			continue;
		window = (message.arg.pagefault.address - (uintptr_t)live->memory->host) /
			 WINDOW_BYTES;
		pthread_mutex_lock(&live->lock);
		go_on = copy_aside(live, window);
		pthread_mutex_unlock(&live->lock);
		if (go_on)
			release(live, window, &ignored);
	}
}

static bool next_urgent(struct page_source *source, uint64_t *window, uint64_t *mask)
{
	struct live *live = to_live(source);

	*mask = 0;
	pthread_mutex_lock(&live->lock);
	while (!*mask && live->waiting_head != live->waiting_tail) {
		*window = live->waiting[live->waiting_head++ % MAX_WAITING];
		*mask = page_set_get(&live->pending, *window);
	}
	for (struct slot *slot = live->slots; !*mask && slot < live->slots + SLOTS; slot++) {
		*window = slot->window;
		*mask = slot->announced ? 0 : slot->pages;
		slot->announced = true;
	}
	pthread_mutex_unlock(&live->lock);
	return *mask;
}

/*
 * Lifting the protection splits a huge page, and costs more than the few writes that it would spare
 * a fault. So that is left to destroy(), unless one is waiting.
 */
static void end_loan(struct page_reader *base)
{
	struct live_reader *reader = container_of(base, struct live_reader, base);
	struct live *live = to_live(base->source);
	uint64_t window = reader->loan - 1;
	struct error ignored;
	bool is_awaited;

	if (!reader->loan)
		return;
	reader->loan = 0;
	pthread_mutex_lock(&live->lock);
	page_set_remove(&live->lent, window, WHOLE_WINDOW);
	is_awaited = page_set_get(&live->awaited, window);
	pthread_mutex_unlock(&live->lock);
	if (is_awaited)
		release(live, window, &ignored);
}

/* Returns false if a write has come first, or if other pages of the window are yet to be read. */
static bool lend(struct live_reader *reader, uint64_t window, uint64_t mask)
{
	struct live *live = to_live(reader->base.source);

	pthread_mutex_lock(&live->lock);
	if (page_set_get(&live->pending, window) == mask) {
		page_set_remove(&live->pending, window, mask);
		page_set_add(&live->lent, window, mask);
		reader->loan = window + 1;
	}
	pthread_mutex_unlock(&live->lock);
	return reader->loan;
}

static int read_window(struct page_reader *base, uint64_t window, uint64_t want,
		       struct window_pages *pages, struct error *err)
{
	struct live_reader *reader = container_of(base, struct live_reader, base);
	struct live *live = to_live(base->source);
	uint64_t in_memory, taken;
	bool last;

	end_loan(base);
	if (page_source_read(live->capture, &base->inner, window, want, pages, err))
		return -1;
	in_memory = pages->data & page_set_get(&live->present, window);
	if (!in_memory || (live->lends && lend(reader, window, in_memory)))
		return 0;

	pthread_mutex_lock(&live->lock);
	taken = in_memory & page_set_get(&live->pending, window);
	copy_pages(reader->bytes, live->memory->host + window * WINDOW_BYTES, taken);
	page_set_remove(&live->pending, window, taken);
	last = taken && !page_set_get(&live->pending, window);
	for (size_t i = 0; taken != in_memory && i < SLOTS; i++) {
		uint64_t copied =
			live->slots[i].window == window ? in_memory & live->slots[i].pages : 0;

		copy_pages(reader->bytes, live->copies + i * WINDOW_BYTES, copied);
		live->slots[i].pages &= ~copied;
		taken |= copied;
	}
	pthread_mutex_unlock(&live->lock);

	for_each_bit(i, taken)
		pages->bytes[i] = reader->bytes + i * PAGE_BYTES;
	pages->data &= ~(in_memory & ~taken);
	pages->absent |= in_memory & ~taken;
	return last ? release(live, window, err) : 0;
}

static void destroy(struct page_source *source)
{
	struct live *live = to_live(source);
	struct error ignored;

	eventfd_write(live->stop_fd, 1);
	thread_join(&live->thread);
	protect(live, 0, source->page_count, false, &ignored);
	close_if_open(live->stop_fd);
	page_source_put(live->capture);
	page_set_free(&live->present);
	page_set_free(&live->pending);
	page_set_free(&live->lent);
	page_set_free(&live->awaited);
	sparse_free(live->copies, LIVE_BUFFER_BYTES);
	free(live);
}

static const struct page_source_ops live_ops = {
	.reader_bytes = sizeof(struct live_reader),
	.read = read_window,
	.close_reader = end_loan,
	.next_urgent = next_urgent,
	.destroy = destroy,
};

/*
 * Fewer calls make a shorter pause, so in private memory whole windows go together. In a mapping of
 * a file that would mark the absent pages too, and the pager could not put zero pages there.
 */
static int protect_pending(struct live *live, const struct capture_spec *spec, struct error *err)
{
	uint64_t first_page = 0, end_page = 0;

	for (uint64_t window = 0; window < live->present.window_count; window++) {
		uint64_t mask =
			page_set_get(&live->present, window) & ~page_set_get(spec->bad, window) &
			(spec->changed ? page_set_get(spec->changed, window) : WHOLE_WINDOW);

		page_set_add(&live->pending, window, mask);
		for_each_run(run, mask && spec->kind == MEMORY_PRIVATE ? WHOLE_WINDOW : mask) {
			uint64_t page = window * WINDOW_PAGES + mask_first(run);

			if (page != end_page) {
				if (protect(live, first_page, end_page, true, err))
					return -1;
				first_page = page;
			}
			end_page = page + mask_count(run);
		}
	}
	return protect(live, first_page, end_page, true, err);
}

static int start(struct live *live, struct capture_spec spec, struct error *err)
{
	if (page_set_init(&live->present, spec.page_count, err) ||
	    page_set_init(&live->pending, spec.page_count, err) ||
	    page_set_init(&live->lent, spec.page_count, err) ||
	    page_set_init(&live->awaited, spec.page_count, err) ||
	    pagemap_find_present(live->memory, &live->present, err))
		return -1;
	spec.present = &live->present;
	if (!(live->capture = capture_open(&spec, err)) ||
	    !(live->copies = sparse_allocate(LIVE_BUFFER_BYTES, err)) ||
	    protect_pending(live, &spec, err))
		return -1;
	live->stop_fd = eventfd(0, EFD_CLOEXEC);
	if (live->stop_fd < 0)
		return fail_errno(err, "cannot create an eventfd");
	return thread_start(&live->thread, "live", serve_writes, live, err);
}

struct page_source *live_open(struct lazy_memory *memory, const struct capture_spec *spec,
			      bool lends, struct error *err)
{
	struct live *live = allocate(sizeof(*live), err);

	if (!live)
		return NULL;
	page_source_init(&live->pages, &live_ops, "guest memory", spec->page_count);
	pthread_mutex_init(&live->lock, NULL);
	live->memory = memory;
	live->lends = lends;
	live->stop_fd = -1;
	if (!start(live, *spec, err))
		return &live->pages;
	page_source_put(&live->pages);
	return NULL;
}
