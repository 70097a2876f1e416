#include "snapshot-format/read/survey.h"

#include <string.h>

#include "snapshot-format/layout/codec.h"
#include "snapshot-format/read/index.h"

static int add_pages(struct page_list *list, uint64_t window, uint64_t mask, struct error *err)
{
	for_each_run(run, mask) {
		struct page_range range = { window * WINDOW_PAGES + mask_first(run),
					    mask_count(run) };
		struct page_range *last = NULL;

		if (list->page_count)
			last = (struct page_range *)(list->ranges.data + list->ranges.size_bytes) -
			       1;
		if (last && last->first + last->count == range.first)
			last->count += range.count;
		else if (list->ranges.size_bytes < MAX_LISTED_RANGES * sizeof(range) &&
			 buffer_append(&list->ranges, &range, sizeof(range), err))
			return -1;
		list->page_count += range.count;
	}
	return 0;
}

/* With a reader, the window's blocks are checked as well as counted. */
static int survey_window(struct index *index, struct page_reader *reader, uint64_t window,
			 struct survey *survey, struct error *err)
{
	uint64_t bad = 0, damaged = 0, own = 0;
	struct window_pages pages;
	struct block_list list;

	if (index_find_window(index, window, &list, err))
		return -1;
	for (size_t i = 0; i < list.count; i++) {
		const struct disk_block *block = &list.blocks[i];

		if (block->kind == BLOCK_BAD)
			bad |= block->pages;
		own |= block->pages;
		survey->pages[block->kind] += mask_count(block->pages);
		survey->stored_bytes += block->stored_bytes;
	}
	if (list.damaged) {
		damaged = window_mask(window, 0, index->snapshot->footer.page_count);
	} else if (reader && list.count) {
		if (page_reader_read(reader, window, own, &pages, err))
			return -1;
		damaged = pages.damaged;
	}
	if (add_pages(&survey->bad, window, bad, err))
		return -1;
	return add_pages(&survey->damaged, window, damaged, err);
}

static int survey_pages(struct snapshot *snapshot, struct page_reader *reader,
			const struct progress *progress, struct survey *survey, struct error *err)
{
	uint64_t windows = window_count(snapshot->footer.page_count);
	struct index index = { .snapshot = snapshot };
	int result = 0;

	for (uint64_t first = 0; !result && first < windows; first += INDEX_FANOUT) {
		uint64_t end = MIN(first + INDEX_FANOUT, windows);
		struct block_list leaf;

		result = index_find_leaf(&index, first, &leaf, err);
		if (result || (!leaf.count && !leaf.damaged))
			continue;
		for (uint64_t window = first; !result && window < end; window++)
			result = survey_window(&index, reader, window, survey, err);
		if (!result)
			result = progress_report(progress, end, windows, err);
	}
	index_free(&index);
	return result;
}

static int check_header_and_footers(struct snapshot *snapshot, struct survey *survey,
				    struct error *err)
{
	struct disk_footer footers[COPIES];
	struct disk_header header;

	if (snapshot_read_bytes(snapshot, &header, sizeof(header), 0, err) ||
	    snapshot_read_bytes(snapshot, footers, sizeof(footers),
				snapshot->footer.total_bytes - sizeof(footers), err))
		return -1;
	if (!header_is_whole(&header) || header.version != snapshot->footer.version)
		survey->flaw = "its header";
	if (memcmp(&footers[0], &footers[1], sizeof(*footers)) != 0)
		survey->flaw = "a copy of its footer";
	return 0;
}

static int check_metadata(struct snapshot *snapshot, unsigned int copy, struct survey *survey,
			  struct error *err)
{
	const struct disk_footer *footer = &snapshot->footer;
	struct identity *identity = identity_begin(footer->page_count, err);
	uint8_t piece[64 * KIB], id[SNAPSHOT_ID_BYTES];
	int result = 0;

	if (!identity)
		return -1;
	for (uint64_t done = 0; !result && done < footer->metadata_bytes; done += sizeof(piece)) {
		size_t size_bytes = MIN(footer->metadata_bytes - done, sizeof(piece));

		result = snapshot_read_bytes(snapshot, piece, size_bytes,
					     footer_metadata_offset(footer, copy) + done, err);
		if (!result)
			identity_add(identity, piece, size_bytes);
	}
	identity_end(identity, id);
	if (memcmp(id, footer->id, sizeof(id)) != 0)
		survey->flaw = "a copy of its metadata";
	return result;
}

int survey_index(struct snapshot *snapshot, struct survey *survey, struct error *err)
{
	*survey = (struct survey){ 0 };
	if (!survey_pages(snapshot, NULL, NULL, survey, err))
		return 0;
	survey_free(survey);
	return -1;
}

int survey_everything(struct snapshot *snapshot, const struct progress *progress,
		      struct survey *survey, struct error *err)
{
	uint64_t block_bytes =
		footer_metadata_offset(&snapshot->footer, 0) - sizeof(struct disk_header);
	struct page_reader *reader = page_reader_open(&snapshot->pages, err);
	int result = 0;

	for (unsigned int i = 0; i < snapshot->annex_count; i++)
		block_bytes -= snapshot->annexes[i].size_bytes;
	*survey = (struct survey){ 0 };
	if (!reader || check_header_and_footers(snapshot, survey, err) ||
	    check_metadata(snapshot, 0, survey, err) || check_metadata(snapshot, 1, survey, err) ||
	    survey_pages(snapshot, reader, progress, survey, err)) {
		survey_free(survey);
		result = -1;
	} else if (!survey->damaged.page_count && survey->stored_bytes != block_bytes) {
		survey->flaw = "bytes that no checksum covers";
	}
	page_reader_close(reader);
	return result;
}

int survey_each_part(struct snapshot *snapshot,
		     int (*look)(struct snapshot *part, struct error *err), struct error *err)
{
	int result = 0;

	for (; snapshot && !result; snapshot = snapshot->parent) {
		result = look(snapshot, err);
		for (unsigned int i = 0; !result && i < snapshot->annex_count; i++) {
			struct snapshot *annex;

			if (annex_is_inherited(&snapshot->annexes[i]))
				continue;
			annex = snapshot_open_annex(snapshot, i, err);
			result = annex ? look(annex, err) : -1;
			snapshot_close(annex);
		}
	}
	return result;
}

void survey_free(struct survey *survey)
{
	buffer_free(&survey->bad.ranges);
	buffer_free(&survey->damaged.ranges);
}
