#include "snapshot-format/pages/raw.h"

#include <inttypes.h>
#include <stdlib.h>

struct raw_image {
	struct page_source pages;
	struct byte_source *bytes;
};

struct raw_reader {
	struct page_reader base;
	uint64_t first_page, end_page; /* of the last hole or run of data that was found */
	bool in_hole;
	uint8_t data[WINDOW_BYTES];
};

/* A page that is only partly in a hole is data. */
static uint64_t find_holes(struct raw_reader *reader, struct byte_source *bytes, uint64_t window,
			   uint64_t want)
{
	uint64_t holes = 0, end;

	while (want) {
		uint64_t page = window * WINDOW_PAGES + mask_first(want), covered;

		if (page < reader->first_page || page >= reader->end_page) {
			reader->in_hole = bytes_in_hole(bytes, page * PAGE_BYTES, &end) &&
					  end / PAGE_BYTES > page;
			reader->first_page = page;
			reader->end_page =
				reader->in_hole ? end / PAGE_BYTES : howmany(end, PAGE_BYTES);
		}
		covered = want & window_mask(window, page, reader->end_page);
		holes |= reader->in_hole ? covered : 0;
		want &= ~covered;
	}
	return holes;
}

static int read_window(struct page_reader *base, uint64_t window, uint64_t want,
		       struct window_pages *pages, struct error *err)
{
	struct byte_source *bytes = container_of(base->source, struct raw_image, pages)->bytes;
	struct raw_reader *reader = container_of(base, struct raw_reader, base);
	uint64_t offset = window * WINDOW_BYTES;

	pages->absent = find_holes(reader, bytes, window, want);
	pages->data = want & ~pages->absent;
	for_each_run(run, pages->data) {
		uint64_t skip = mask_first(run) * PAGE_BYTES;

		if (bytes_read(bytes, reader->data + skip, mask_count(run) * PAGE_BYTES,
			       offset + skip, err))
			return -1;
		base->source->bytes_read += mask_count(run) * PAGE_BYTES;
	}
	for_each_bit(i, pages->data)
		pages->bytes[i] = reader->data + i * PAGE_BYTES;
	window_pages_drop_zeros(pages);
	return 0;
}

static void destroy(struct page_source *source)
{
	struct raw_image *image = container_of(source, struct raw_image, pages);

	bytes_close(image->bytes);
	free(image);
}

static const struct page_source_ops raw_ops = {
	.reader_bytes = sizeof(struct raw_reader),
	.read = read_window,
	.destroy = destroy,
};

static int check_image(const struct byte_source *bytes, struct error *err)
{
	if (bytes->pin.is_set)
		return fail(err, EINVAL,
			    "%s is a snapshot, and no raw image; 'thaw export' makes one",
			    bytes->name);
	if (!bytes->size_bytes || bytes->size_bytes % PAGE_BYTES)
		return fail(
			err, EINVAL,
			"%s has %" PRIu64
			" bytes, and a raw RAM image is one or more whole pages of 4096; check that it is the right file, and complete",
			bytes->name, bytes->size_bytes);
	if (bytes->size_bytes / PAGE_BYTES > MAX_PAGES)
		return fail(err, EFBIG,
			    "%s is larger than the limit of 4 TiB; check that it is the right file",
			    bytes->name);
	return 0;
}

struct page_source *raw_open_bytes(struct byte_source *bytes, struct error *err)
{
	struct raw_image *image = check_image(bytes, err) ? NULL : allocate(sizeof(*image), err);

	if (!image) {
		bytes_close(bytes);
		return NULL;
	}
	image->bytes = bytes;
	page_source_init(&image->pages, &raw_ops, bytes->name, bytes->size_bytes / PAGE_BYTES);
	image->pages.key = bytes->key;
	return &image->pages;
}

struct page_source *raw_open(const char *path, struct error *err)
{
	struct byte_source *bytes = bytes_open(path, err);

	return bytes ? raw_open_bytes(bytes, err) : NULL;
}

static int write_window(struct output *output, uint64_t window, const struct window_pages *pages,
			struct error *err)
{
	for (uint64_t rest = pages->data, run; rest; rest &= ~run) {
		uint64_t offset = window * WINDOW_BYTES + mask_first(rest) * PAGE_BYTES;

		run = window_pages_first_run(pages, rest);
		if (output_skip(output, offset - output_size(output), err) ||
		    output_write(output, pages->bytes[mask_first(run)],
				 mask_count(run) * PAGE_BYTES, err))
			return -1;
	}
	return 0;
}

static int write_windows(struct output *output, struct page_reader *reader, bool salvage,
			 const struct progress *progress, uint64_t *bad_pages, struct error *err)
{
	const struct page_source *source = reader->source;
	uint64_t windows = window_count(source->page_count);
	struct window_pages pages;

	for (uint64_t window = 0; window < windows; window++) {
		if (page_reader_read(reader, window, WHOLE_WINDOW, &pages, err))
			return -1;
		if (pages.bad && !salvage)
			return fail(
				err, EBADMSG,
				"page %" PRIu64
				" of %s is %s, which a raw image cannot express; pass --salvage to write zeros for such pages",
				window * WINDOW_PAGES + mask_first(pages.damaged ?: pages.bad),
				source->name, pages.damaged ? "damaged" : "marked bad");
		*bad_pages += mask_count(pages.bad);
		if (write_window(output, window, &pages, err) ||
		    progress_report(progress, window + 1, windows, err))
			return -1;
	}
	return output_skip(output, source->page_count * PAGE_BYTES - output_size(output), err);
}

int raw_write(struct output *output, struct page_source *source, bool salvage,
	      const struct progress *progress, uint64_t *bad_pages, struct error *err)
{
	struct page_reader *reader = page_reader_open(source, err);
	int result;

	*bad_pages = 0;
	if (!reader)
		return -1;
	result = write_windows(output, reader, salvage, progress, bad_pages, err);
	page_reader_close(reader);
	return result;
}
