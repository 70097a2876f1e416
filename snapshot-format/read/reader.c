/*
 * Reads pages from a snapshot. The blocks of a window are decoded side by side, each at a place
 * that depends only on the blocks before it. So neighbouring pages come out adjacent, ready for one
 * system call, and a block that was decoded for one page is still there for the next.
 */
#include "snapshot-format/read/reader.h"

void snapshot_reader_close(struct page_reader *base)
{
	struct reader *reader = container_of(base, struct reader, base);

	index_free(&reader->index);
	codec_free(&reader->codec);
	sparse_free(reader->raw, 3 * WINDOW_BYTES);
}

/* How many blocks from the first one on are needed, and can be fetched with one read. */
static size_t count_adjacent(const struct disk_block *blocks, size_t count, uint64_t needed)
{
	size_t n = 1;

	while (n < count && blocks[n].pages & needed && blocks[n].stored_bytes &&
	       (blocks[n].kind == BLOCK_RAW) == (blocks->kind == BLOCK_RAW) &&
	       blocks[n].offset == blocks[n - 1].offset + blocks[n - 1].stored_bytes)
		n++;
	return n;
}

/* Fetches adjacent blocks, and adds those that are whole to reader->decoded. */
static int decode_blocks(struct reader *reader, const struct disk_block *blocks,
			 const struct digest *proofs, size_t count, uint8_t *raw, struct error *err)
{
	const struct disk_block *last = &blocks[count - 1];
	uint8_t *stored = blocks->kind == BLOCK_RAW ? raw : reader->raw + WINDOW_BYTES;

	if (snapshot_read_bytes(reader->index.snapshot, stored,
				last->offset + last->stored_bytes - blocks->offset, blocks->offset,
				err))
		return -1;

	for (const struct disk_block *block = blocks; block <= last; block++) {
		size_t raw_bytes = mask_count(block->pages) * PAGE_BYTES;
		int whole = snapshot_check_bytes(
			reader->index.snapshot, stored, block->stored_bytes, block->offset,
			block->checksum, proofs ? &proofs[block - blocks] : NULL, err);

		if (whole < 0)
			return -1;
		if (whole) {
			if (block->kind == BLOCK_RAW ||
			    !codec_decode(&reader->codec, block->kind, stored, block->stored_bytes,
					  raw, raw_bytes, err))
				reader->decoded |= block->pages;
			else if (err->code != EBADMSG)
				return -1;
		}
		stored += block->stored_bytes;
		raw += raw_bytes;
	}
	return 0;
}

/*
 * Fills in the wanted pages that this snapshot holds itself. *rest has the pages that no newer file
 * of the chain holds, wanted or not, and loses those that this one does.
 */
static int read_layer(struct reader *reader, uint64_t window, uint64_t want, uint64_t *rest,
		      struct window_pages *pages, struct error *err)
{
	uint64_t others = *rest & ~want;
	struct block_list list;
	size_t fetched = 0;
	uint8_t *raw = reader->raw ?: sparse_allocate(3 * WINDOW_BYTES, err);

	reader->raw = raw;
	reader->index.snapshot = container_of(reader->base.source, struct snapshot, pages);
	if (!raw || index_find_window(&reader->index, window, &list, err))
		return -1;
	if (list.damaged) {
		pages->damaged |= want;
		*rest = 0;
	}
	if (reader->window != window) {
		reader->window = window;
		reader->decoded = 0;
	}

	for (size_t i = 0; i < list.count; i++) {
		const struct disk_block *block = &list.blocks[i];
		uint64_t needed = want & ~reader->decoded;

		*rest &= ~block->pages;
		if (block->kind == BLOCK_BAD)
			pages->bad |= block->pages & want;
		if (!block->stored_bytes)
			continue;
		if (i >= fetched && block->pages & needed) {
			fetched = i + count_adjacent(block, list.count - i, needed);
			if (decode_blocks(reader, block, list.proofs ? &list.proofs[i] : NULL,
					  fetched - i, raw, err))
				return -1;
		}
		pages->data |= block->pages & want & reader->decoded;
		pages->damaged |= block->pages & want & ~reader->decoded;
		for_each_bit(bit, block->pages & want)
			pages->bytes[bit] =
				raw + mask_count(block->pages & mask_below(bit)) * PAGE_BYTES;
		raw += mask_count(block->pages) * PAGE_BYTES;
	}
	pages->bad |= pages->damaged;
	pages->decoded |= others & reader->decoded;
	return 0;
}

/* To copy neighbours side by side costs less than a system call for each. */
static void join_runs(struct reader *reader, struct window_pages *pages)
{
	for_each_run(run, pages->data) {
		const uint8_t *joined = window_pages_join(
			pages, run, reader->raw + 2 * WINDOW_BYTES + mask_first(run) * PAGE_BYTES);

		for_each_bit(i, run)
			pages->bytes[i] = joined + (i - mask_first(run)) * PAGE_BYTES;
	}
}

int snapshot_reader_read(struct page_reader *base, uint64_t window, uint64_t want,
			 struct window_pages *pages, struct error *err)
{
	struct reader *top = container_of(base, struct reader, base), *layer = top;
	uint64_t rest = WHOLE_WINDOW;

	while (!read_layer(layer, window, want & rest, &rest, pages, err)) {
		struct snapshot *parent = layer->index.snapshot->parent;

		if (!parent || !(want & rest)) {
			if (layer != top)
				join_runs(top, pages);
			return 0;
		}
		layer->base.inner = layer->base.inner ?: page_reader_open(&parent->pages, err);
		if (!layer->base.inner)
			break;
		layer = container_of(layer->base.inner, struct reader, base);
	}
	return -1;
}
