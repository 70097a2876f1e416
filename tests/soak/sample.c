#include "tests/soak/sample.h"

#include <stdlib.h>

#include "snapshot-format/read/index.h"

struct sample sample;

static void load_window(struct index *index, struct page_reader *reader, uint64_t window)
{
	struct window_pages pages;
	struct block_list list;

	ok(page_reader_read(reader, window, WHOLE_WINDOW, &pages, &test_err));
	assert_int_equal(pages.bad, 0);
	window_pages_copy(&pages, WHOLE_WINDOW, image_page(sample.image, window * WINDOW_PAGES));
	ok(index_find_window(index, window, &list, &test_err));
	for (size_t i = 0; i < list.count; i++) {
		if (list.blocks[i].stored_bytes)
			ok(buffer_append(&sample.blocks, &list.blocks[i], sizeof(*list.blocks),
					 &test_err));
	}
}

void sample_load(int argc, char **argv)
{
	struct page_reader *reader;
	struct index index = { 0 };

	must(argc == 2 && realpath(argv[1], sample.path));
	index.snapshot = open_snapshot(sample.path);
	sample.image = image_create(index.snapshot->pages.page_count, 0);
	must(reader = page_reader_open(&index.snapshot->pages, &test_err));
	for (uint64_t window = 0; window < window_count(reader->source->page_count); window++)
		load_window(&index, reader, window);
	page_reader_close(reader);
	snapshot_close(index.snapshot);
	index_free(&index);
}

void sample_free(void)
{
	image_free(sample.image);
	buffer_free(&sample.blocks);
}

const struct disk_block *random_block(uint64_t *seed)
{
	return (const struct disk_block *)sample.blocks.data +
	       random_below(seed, sample.blocks.size_bytes / sizeof(struct disk_block));
}

const struct disk_block *block_at(uint64_t file_offset)
{
	for (size_t i = 0; i < sample.blocks.size_bytes; i += sizeof(struct disk_block)) {
		const struct disk_block *block = (const void *)(sample.blocks.data + i);

		if (file_offset - block->offset < block->stored_bytes)
			return block;
	}
	return NULL;
}
