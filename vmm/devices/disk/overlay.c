#include "vmm/devices/disk/overlay.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "vmm/machine/records.h"

struct overlay {
	struct page_source pages;
	struct disk_image *image;
	int fd;			   /* made by the first write */
	struct page_set fresh;	   /* the pages in that file */
	struct page_set inherited; /* those in the annex, unless they are fresh too */
	struct page_source *annex;
	struct page_reader *reader; /* for the device; made by its first need */
};

struct overlay_reader {
	struct page_reader base;
	uint8_t bytes[WINDOW_BYTES];
};

static struct overlay *to_overlay(struct page_source *source)
{
	return container_of(source, struct overlay, pages);
}

static uint64_t written_pages(const struct overlay *overlay, uint64_t window)
{
	return page_set_get(&overlay->fresh, window) | page_set_get(&overlay->inherited, window);
}

static int read_window(struct page_reader *base, uint64_t window, uint64_t want,
		       struct window_pages *pages, struct error *err)
{
	struct overlay_reader *reader = container_of(base, struct overlay_reader, base);
	const struct overlay *overlay = to_overlay(base->source);
	uint64_t fresh = want & page_set_get(&overlay->fresh, window);
	uint64_t inherited = want & ~fresh & page_set_get(&overlay->inherited, window);

	if (inherited &&
	    page_source_read(overlay->annex, &base->inner, window, inherited, pages, err))
		return -1;
	for_each_run(run, fresh) {
		ssize_t start = mask_first(run) * PAGE_BYTES,
			size_bytes = mask_count(run) * PAGE_BYTES;

		if (pread(overlay->fd, reader->bytes + start, size_bytes,
			  window * WINDOW_BYTES + start) != size_bytes)
			return fail_errno(err, "cannot read back what the guest wrote to %s",
					  base->source->name);
	}
	for_each_bit(i, fresh)
		pages->bytes[i] = reader->bytes + i * PAGE_BYTES;
	pages->data |= fresh;
	return 0;
}

static void destroy(struct page_source *source)
{
	struct overlay *overlay = to_overlay(source);

	page_source_put(overlay->annex);
	page_set_free(&overlay->fresh);
	page_set_free(&overlay->inherited);
	close_if_open(overlay->fd);
	free(overlay);
}

static const struct page_source_ops overlay_ops = {
	.reader_bytes = sizeof(struct overlay_reader),
	.read = read_window,
	.destroy = destroy,
};

struct overlay *overlay_create(struct disk_image *image, struct error *err)
{
	uint64_t page_count = howmany(image->size_bytes, PAGE_BYTES);
	struct overlay *overlay;

	if (page_count > MAX_PAGES) {
		error_set(err, EFBIG,
			  "%s is over 4 TiB, the limit for copy-on-write; use ,ro or ,rw",
			  image->bytes->name);
		return NULL;
	}
	overlay = allocate(sizeof(*overlay), err);
	if (!overlay)
		return NULL;
	page_source_init(&overlay->pages, &overlay_ops, image->bytes->name, page_count);
	overlay->image = image;
	overlay->fd = -1;
	if (!page_set_init(&overlay->fresh, page_count, err) &&
	    !page_set_init(&overlay->inherited, page_count, err))
		return overlay;
	overlay_destroy(overlay);
	return NULL;
}

int overlay_inherit(struct overlay *overlay, struct page_source *annex,
		    const struct overlay_window *list, size_t count, struct error *err)
{
	if (annex->page_count != overlay->pages.page_count)
		return fail_state(err, "overlay");
	overlay->annex = page_source_get(annex);
	for (size_t i = 0; i < count; i++) {
		if (list[i].window >= overlay->inherited.window_count)
			return fail_state(err, "overlay");
		page_set_add(&overlay->inherited, list[i].window, list[i].pages);
	}
	return 0;
}

void overlay_use_file(struct overlay *overlay, int fd)
{
	overlay->fd = fd;
}

void overlay_destroy(struct overlay *overlay)
{
	if (overlay) {
		page_reader_close(overlay->reader);
		overlay->reader = NULL; /* it may live on, under another */
		page_source_put(&overlay->pages);
	}
}

static int read_written(struct overlay *overlay, uint64_t window, uint64_t mask, uint8_t *data,
			size_t size_bytes, uint64_t offset, struct error *err)
{
	struct window_pages pages;

	if (page_source_read(&overlay->pages, &overlay->reader, window, mask, &pages, err))
		return -1;
	if (pages.bad)
		return fail(
			err, EBADMSG,
			"the snapshot is damaged in the writes that it holds for %s; 'thaw verify' says where",
			overlay->pages.name);
	window_pages_copy_range(&pages, window, mask, data, size_bytes, offset);
	return 0;
}

int overlay_read(struct overlay *overlay, uint8_t *data, size_t size_bytes, uint64_t offset,
		 struct error *err)
{
	uint64_t first_page = offset / PAGE_BYTES,
		 end_page = howmany(offset + size_bytes, PAGE_BYTES);

	for_each_window(window, first_page, end_page) {
		uint64_t want = window_mask(window, first_page, end_page);
		uint64_t written = want & written_pages(overlay, window), start;

		if (written &&
		    read_written(overlay, window, written, data, size_bytes, offset, err))
			return -1;
		for_each_run(run, want & ~written) {
			size_t part_bytes = run_clip(window, run, offset, size_bytes, &start);

			if (bytes_read(overlay->image->bytes, data + start - offset, part_bytes,
				       start, err))
				return -1;
		}
	}
	return 0;
}

static int write_pages(struct overlay *overlay, const uint8_t *data, uint64_t page, uint64_t count,
		       struct error *err)
{
	if (overlay->fd < 0 && (overlay->fd = temporary_file(err)) < 0)
		return -1;
	if (!write_all_at(overlay->fd, data, count * PAGE_BYTES, page * PAGE_BYTES))
		return fail_errno(err, "cannot keep the guest's writes in TMPDIR or /var/tmp");
	page_set_add_range(&overlay->fresh, page, page + count);
	return 0;
}

static int write_within_page(struct overlay *overlay, const uint8_t *data, size_t size_bytes,
			     uint64_t offset, struct error *err)
{
	uint64_t start = align_down(offset, PAGE_BYTES);
	uint8_t page[PAGE_BYTES] = { 0 };

	if (overlay_read(overlay, page, MIN(PAGE_BYTES, overlay->image->size_bytes - start), start,
			 err))
		return -1;
	memcpy(page + (offset - start), data, size_bytes);
	return write_pages(overlay, page, start / PAGE_BYTES, 1, err);
}

int overlay_write(struct overlay *overlay, const uint8_t *data, size_t size_bytes, uint64_t offset,
		  struct error *err)
{
	while (size_bytes) {
		uint64_t whole_pages = offset % PAGE_BYTES ? 0 : size_bytes / PAGE_BYTES;
		size_t part_bytes = whole_pages ? whole_pages * PAGE_BYTES :
						  MIN(size_bytes, PAGE_BYTES - offset % PAGE_BYTES);

		if (whole_pages ?
			    write_pages(overlay, data, offset / PAGE_BYTES, whole_pages, err) :
			    write_within_page(overlay, data, part_bytes, offset, err))
			return -1;
		data += part_bytes;
		offset += part_bytes;
		size_bytes -= part_bytes;
	}
	return 0;
}

int overlay_list(const struct overlay *overlay, struct buffer *list, struct error *err)
{
	for (uint64_t window = 0; window < overlay->fresh.window_count; window++) {
		struct overlay_window entry = { window, written_pages(overlay, window) };

		if (entry.pages && buffer_append(list, &entry, sizeof(entry), err))
			return -1;
	}
	return 0;
}

struct page_source *overlay_pages(struct overlay *overlay)
{
	return &overlay->pages;
}

struct overlay *overlay_stack(struct overlay *under, struct error *err)
{
	struct overlay *top = overlay_create(under->image, err);

	if (!top)
		return NULL;
	top->annex = page_source_get(&under->pages);
	for (uint64_t window = 0; window < top->inherited.window_count; window++)
		page_set_add(&top->inherited, window, written_pages(under, window));
	return top;
}

int overlay_merge(struct overlay *top, struct overlay *under, struct error *err)
{
	struct page_reader *reader = page_reader_open(&top->pages, err);
	struct window_pages pages;
	int result = reader ? 0 : -1;

	for (uint64_t window = 0; !result && window < top->fresh.window_count; window++) {
		result = page_reader_read(reader, window, page_set_get(&top->fresh, window), &pages,
					  err);
		for_each_run(run, pages.data) {
			if (!result)
				result = write_pages(under, pages.bytes[mask_first(run)],
						     window * WINDOW_PAGES + mask_first(run),
						     mask_count(run), err);
		}
	}
	page_reader_close(reader);
	return result;
}

int overlay_rewind(struct overlay **top, struct error *err)
{
	struct overlay *overlay = *top;

	while (overlay->annex && overlay->annex->ops == &overlay_ops) {
		*top = to_overlay(page_source_get(overlay->annex));
		overlay_destroy(overlay);
		overlay = *top;
	}
	if (overlay->fd < 0)
		return 0;
	if (ftruncate(overlay->fd, 0))
		return fail_errno(err, "cannot drop the guest's writes to %s", overlay->pages.name);
	page_set_free(&overlay->fresh);
	return page_set_init(&overlay->fresh, overlay->pages.page_count, err);
}
