/*
 * The page tables say which pages are present, and nothing else can: a pager's own record trails
 * them by a moment, in which a guest may have written to the new page. A page that is absent, and
 * was not removed, has not changed since the restore, so it comes from the backing even if it
 * arrives while we read.
 */
#include "restore/tracking/capture.h"

#include <stdlib.h>

#include "restore/tracking/pagemap.h"

struct capture {
	struct page_source pages;
	struct capture_spec spec;
	struct pagemap pagemap;
};

struct capture_reader {
	struct page_reader base;
	uint64_t batch; /* one more than the number of the one in `present` */
	uint64_t present[PAGEMAP_BATCH_WINDOWS];
};

static int find_present(const struct capture *capture, struct capture_reader *reader,
			uint64_t window, uint64_t want, uint64_t *present, struct error *err)
{
	uint64_t batch = window / PAGEMAP_BATCH_WINDOWS;

	if (capture->spec.present || !want) {
		*present = want ? want & page_set_get(capture->spec.present, window) : 0;
		return 0;
	}
	if (reader->batch != batch + 1 &&
	    pagemap_read(&capture->pagemap, batch * PAGEMAP_BATCH_WINDOWS, reader->present, err))
		return -1;
	reader->batch = batch + 1;
	*present = want & reader->present[window % PAGEMAP_BATCH_WINDOWS];
	return 0;
}

static int read_window(struct page_reader *base, uint64_t window, uint64_t want,
		       struct window_pages *pages, struct error *err)
{
	struct capture_reader *reader = container_of(base, struct capture_reader, base);
	const struct capture *capture = container_of(base->source, struct capture, pages);
	uint64_t unchanged =
		capture->spec.changed ? want & ~page_set_get(capture->spec.changed, window) : 0;
	uint64_t present, bad;

	if (find_present(capture, reader, window, want & ~unchanged, &present, err))
		return -1;
	/* Poison looks like a page in swap. It joins the set first, so look at the set second. */
	bad = page_set_get(capture->spec.bad, window) & want;
	if (capture->spec.backing) {
		uint64_t removed =
			capture->spec.removed ? page_set_get(capture->spec.removed, window) : 0;

		if (page_source_read(capture->spec.backing, &base->inner, window,
				     want & ~(present | bad | removed | unchanged), pages, err))
			return -1;
	}
	pages->absent = unchanged & ~bad;
	pages->bad |= bad;
	pages->data |= present & ~bad;
	for_each_bit(i, present)
		pages->bytes[i] = capture->spec.memory + window * WINDOW_BYTES + i * PAGE_BYTES;
	return 0;
}

static void destroy(struct page_source *source)
{
	struct capture *capture = container_of(source, struct capture, pages);

	page_source_put(capture->spec.backing);
	pagemap_close(&capture->pagemap);
	free(capture);
}

static const struct page_source_ops capture_ops = {
	.reader_bytes = sizeof(struct capture_reader),
	.read = read_window,
	.destroy = destroy,
};

struct page_source *capture_open(const struct capture_spec *spec, struct error *err)
{
	struct capture *capture = allocate(sizeof(*capture), err);

	if (!capture)
		return NULL;
	if (pagemap_open(&capture->pagemap, spec->memory, spec->page_count, spec->kind, err)) {
		free(capture);
		return NULL;
	}
	capture->spec = *spec;
	page_source_get(spec->backing);
	page_source_init(&capture->pages, &capture_ops, "guest memory", spec->page_count);
	return &capture->pages;
}

static int drop_unchanged(struct page_reader *now, struct page_reader *before, uint64_t window,
			  uint64_t want, struct page_set *set, struct error *err)
{
	struct window_pages new, old;

	if (page_reader_read(now, window, want, &new, err) ||
	    page_reader_read(before, window, want, &old, err))
		return -1;
	for_each_bit(i, want) {
		if (window_pages_agree(&new, &old, i))
			page_set_remove(set, window, page_bit(i));
	}
	return 0;
}

int capture_drop_unchanged(const struct capture_spec *spec, const struct page_set *suspects,
			   struct page_set *set, struct error *err)
{
	struct page_source *source = capture_open(spec, err);
	struct page_reader *now = source ? page_reader_open(source, err) : NULL;
	struct page_reader *before = now ? page_reader_open(spec->backing, err) : NULL;
	int result = before ? 0 : -1;

	for (uint64_t window = 0; !result && window < set->window_count; window++) {
		uint64_t want = page_set_get(set, window);

		if (want && (want &= page_set_get(suspects, window)))
			result = drop_unchanged(now, before, window, want, set, err);
	}
	page_reader_close(before);
	page_reader_close(now);
	page_source_put(source);
	return result;
}

/* Goes by window and not by entry, so that each block of the backing is decoded once. */
int capture_mark_writes(const struct capture_spec *spec, const struct page_set *known,
			struct trace *trace, struct error *err)
{
	struct page_set changed;
	int result;

	if (page_set_init(&changed, spec->page_count, err))
		return -1;
	for (size_t i = 0; i < trace_length(trace); i++) {
		struct trace_entry *entry = trace_entry(trace, i);

		entry->written = known && page_set_has(known, entry->page);
		if (!entry->written)
			page_set_add(&changed, page_window(entry->page), page_bit(entry->page));
	}
	result = capture_drop_unchanged(spec, &changed, &changed, err);
	for (size_t i = 0; i < trace_length(trace); i++)
		trace_entry(trace, i)->written |=
			page_set_has(&changed, trace_entry(trace, i)->page);
	page_set_free(&changed);
	return result;
}
