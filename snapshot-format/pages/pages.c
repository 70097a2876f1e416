#include "snapshot-format/pages/pages.h"

#include <stdlib.h>
#include <string.h>

void page_source_init(struct page_source *source, const struct page_source_ops *ops,
		      const char *name, uint64_t page_count)
{
	*source = (struct page_source){ ops, name, page_count, .references = 1 };
}

struct page_source *page_source_get(struct page_source *source)
{
	if (source)
		source->references++;
	return source;
}

void page_source_put(struct page_source *source)
{
	if (source && !--source->references)
		source->ops->destroy(source);
}

struct page_reader *page_reader_open(struct page_source *source, struct error *err)
{
	struct page_reader *reader = allocate(source->ops->reader_bytes, err);

	if (reader)
		reader->source = page_source_get(source);
	return reader;
}

void page_reader_close(struct page_reader *reader)
{
	for (struct page_reader *inner; reader; reader = inner) {
		inner = reader->inner;
		if (reader->source->ops->close_reader)
			reader->source->ops->close_reader(reader);
		page_source_put(reader->source);
		free(reader);
	}
}

int page_reader_read(struct page_reader *reader, uint64_t window, uint64_t want,
		     struct window_pages *pages, struct error *err)
{
	pages->data = pages->bad = pages->damaged = pages->absent = pages->cached = 0;
	pages->decoded = 0;
	want &= window_mask(window, 0, reader->source->page_count);
	return want ? reader->source->ops->read(reader, window, want, pages, err) : 0;
}

int page_source_read(struct page_source *source, struct page_reader **reader, uint64_t window,
		     uint64_t want, struct window_pages *pages, struct error *err)
{
	if (!*reader)
		*reader = page_reader_open(source, err);
	return *reader ? page_reader_read(*reader, window, want, pages, err) : -1;
}

uint64_t window_pages_first_run(const struct window_pages *pages, uint64_t mask)
{
	uint64_t run = mask_first_run(mask);

	for_each_bit(i, run & (run - 1)) {
		if (pages->bytes[i] != pages->bytes[i - 1] + PAGE_BYTES)
			return run & mask_below(i);
	}
	return run;
}

uint8_t *window_pages_copy(const struct window_pages *pages, uint64_t mask, uint8_t *to)
{
	for_each_bit(i, mask) {
		if (pages->data & page_bit(i))
			memcpy(to, pages->bytes[i], PAGE_BYTES);
		else
			memset(to, 0, PAGE_BYTES);
		to += PAGE_BYTES;
	}
	return to;
}

void window_pages_copy_range(const struct window_pages *pages, uint64_t window, uint64_t mask,
			     uint8_t *data, size_t size_bytes, uint64_t offset)
{
	for_each_bit(i, mask) {
		uint64_t start;
		size_t part_bytes = run_clip(window, page_bit(i), offset, size_bytes, &start);

		if (pages->data & page_bit(i))
			memcpy(data + start - offset, pages->bytes[i] + start % PAGE_BYTES,
			       part_bytes);
		else
			memset(data + start - offset, 0, part_bytes);
	}
}

const uint8_t *window_pages_join(const struct window_pages *pages, uint64_t mask, uint8_t *room)
{
	if (mask && window_pages_first_run(pages, mask) == mask)
		return pages->bytes[mask_first(mask)];
	window_pages_copy(pages, mask, room);
	return room;
}

static const uint8_t zeros[PAGE_BYTES];

void window_pages_drop_zeros(struct window_pages *pages)
{
	for_each_bit(i, pages->data) {
		if (!memcmp(pages->bytes[i], zeros, PAGE_BYTES))
			pages->data &= ~page_bit(i);
	}
}

bool window_pages_agree(const struct window_pages *one, const struct window_pages *other,
			unsigned int bit)
{
	const uint8_t *ours = one->data & page_bit(bit) ? one->bytes[bit] : zeros;
	const uint8_t *theirs = other->data & page_bit(bit) ? other->bytes[bit] : zeros;

	return !((one->bad ^ other->bad) & page_bit(bit)) &&
	       (ours == theirs || !memcmp(ours, theirs, PAGE_BYTES));
}

void page_source_abandon(struct page_source *source)
{
	if (source && source->ops->abandon)
		source->ops->abandon(source);
}
