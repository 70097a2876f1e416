#include "vmm/devices/disk/embedded.h"

#include <stdlib.h>

struct embedded {
	struct byte_source source;
	struct snapshot *annex;
	unsigned int number;
	struct page_reader *reader; /* made by the first read */
	struct hot_set hot;	    /* read by the first save */
	struct page_set seen;	    /* has no masks unless it records */
	struct trace trace;
};

static struct embedded *to_embedded(struct byte_source *source)
{
	return container_of(source, struct embedded, source);
}

static int note_read(struct embedded *embedded, uint64_t window, uint64_t mask, struct error *err)
{
	for_each_bit(i, embedded->seen.masks ? page_set_add(&embedded->seen, window, mask) : 0) {
		if (trace_append(&embedded->trace, window * WINDOW_PAGES + i, false, err))
			return -1;
	}
	return 0;
}

static int embedded_read(struct byte_source *source, void *data, size_t size_bytes, uint64_t offset,
			 struct error *err)
{
	uint64_t first_page = offset / PAGE_BYTES,
		 end_page = howmany(offset + size_bytes, PAGE_BYTES);
	struct embedded *embedded = to_embedded(source);
	struct window_pages pages;

	for_each_window(window, first_page, end_page) {
		uint64_t mask = window_mask(window, first_page, end_page);

		if (page_source_read(&embedded->annex->pages, &embedded->reader, window, mask,
				     &pages, err) ||
		    note_read(embedded, window, mask, err))
			return -1;
		if (pages.bad)
			return fail(
				err, EBADMSG,
				"the disk in %s is damaged; 'thaw verify' says where, and the guest gets I/O errors there",
				source->name);
		window_pages_copy_range(&pages, window, mask, data, size_bytes, offset);
	}
	return 0;
}

static void embedded_close(struct byte_source *source)
{
	struct embedded *embedded = to_embedded(source);

	page_reader_close(embedded->reader);
	snapshot_close(embedded->annex);
	hot_set_free(&embedded->hot);
	page_set_free(&embedded->seen);
	trace_free(&embedded->trace);
	free(embedded);
}

static const struct byte_source_ops embedded_ops = {
	.read = embedded_read,
	.close = embedded_close,
};

struct byte_source *embedded_open(struct snapshot *snapshot, unsigned int number, bool records,
				  struct error *err)
{
	struct embedded *embedded = allocate(sizeof(*embedded), err);
	struct snapshot *annex;

	if (!embedded)
		return NULL;
	embedded->number = number;
	embedded->annex = annex = snapshot_open_annex(snapshot, number, err);
	if (!annex || (records && page_set_init(&embedded->seen, annex->pages.page_count, err))) {
		embedded_close(&embedded->source);
		return NULL;
	}
	embedded->source.ops = &embedded_ops;
	embedded->source.name = embedded->source.location = annex->pages.name;
	embedded->source.size_bytes = annex->pages.page_count * PAGE_BYTES;
	return &embedded->source;
}

void embedded_prefetch(struct byte_source *image)
{
	struct snapshot *annex = to_embedded(image)->annex;

	if (annex->footer.hot_bytes)
		annex->pages.ops->will_need_hot_set(&annex->pages);
}

int embedded_add_to_trace(struct byte_source *image, struct trace *trace, struct error *err)
{
	const struct embedded *embedded = to_embedded(image);

	for (size_t i = 0; i < trace_length(&embedded->trace); i++) {
		if (trace_append_annex(trace, embedded->number,
				       trace_entry(&embedded->trace, i)->page, err))
			return -1;
	}
	return 0;
}

int embedded_describe(struct byte_source *image, struct annex_spec *annex, struct error *err)
{
	struct embedded *embedded = to_embedded(image);

	if (!embedded->hot.batches && snapshot_read_hot_set(embedded->annex, &embedded->hot, err))
		return -1;
	*annex = (struct annex_spec){ &embedded->annex->pages, embedded->hot,
				      snapshot_ram_id(embedded->annex), .was_restored = true };
	return 0;
}

bool embedded_is_pinned(struct byte_source *image)
{
	return to_embedded(image)->annex->pages.pin;
}

const uint8_t *embedded_id(struct byte_source *image)
{
	return snapshot_ram_id(to_embedded(image)->annex);
}
