/* Works on the windows of one entry of a summary at a time, with a bit for each. */
#include "restore/share/extents.h"

#include <stdlib.h>

#include "snapshot-format/layout/layout.h"

struct planner {
	struct extents *extents;
	const struct share_layer *layers;
	size_t layer_count;
	uint64_t page_count;
	struct cache_summary *summaries[MAX_CHAIN_LENGTH]; /* NULL where all is to be guarded */
	bool maps_zeros;
};

/* Some windows of a group that are mapped alike. */
struct sort {
	uint64_t mask;
	enum extent_kind kind;
	unsigned int layer;
};

/* Those in which a frozen layer has only patches go to *patched instead. */
static uint64_t own_windows(const struct share_layer *layer, uint64_t group, uint64_t *patched)
{
	uint64_t first = group * SUMMARY_WINDOWS, mask = 0;
	uint64_t end = MIN(first + SUMMARY_WINDOWS, layer->own.window_count);
	bool is_frozen = cache_frozen_file(layer->source);

	if (!layer->source->parent)
		return UINT64_MAX;
	for (uint64_t window = first; window < end; window++) {
		uint64_t own = page_set_get(&layer->own, window);

		if (own && is_frozen && own != window_mask(window, 0, layer->source->page_count))
			*patched |= page_bit(window);
		else if (own)
			mask |= page_bit(window);
	}
	return mask;
}

/* Puts each window of a group in one sort. */
static void classify(const struct planner *planner, uint64_t group, struct sort *sort)
{
	uint64_t rest = UINT64_MAX, uncached = 0, patched = 0;

	for (unsigned int i = 0; i < planner->layer_count; i++) {
		uint64_t own = rest & own_windows(&planner->layers[i], group, &patched);
		uint64_t direct = 0, zero = 0;

		if (!planner->layers[i].cache) {
			uncached |= own;
			continue;
		}
		if (planner->summaries[i]) {
			const struct cache_summary *summary = &planner->summaries[i][group];

			direct = own & ~uncached & summary_complete(summary);
			/* In anonymous memory, one patch could take a huge page. */
			if (planner->maps_zeros)
				zero = whole_blocks(direct & summary->empty & ~patched);
		}
		*sort++ = (struct sort){ direct & ~zero, EXTENT_DIRECT, i };
		*sort++ = (struct sort){ zero, EXTENT_ZERO, i };
		*sort++ = (struct sort){ own & ~direct, EXTENT_GUARDED, i };
		rest &= ~own;
	}
}

/* Returns false if it has had to close the list. */
static bool append(struct planner *planner, struct extent next)
{
	struct extents *extents = planner->extents;
	struct extent *last = extents->list + MAX(extents->count, 1) - 1;

	if (extents->count && last->kind == next.kind && last->layer == next.layer) {
		last->end_page = next.end_page;
		return true;
	}
	if (extents->count == MAX_EXTENTS - 1)
		next = (struct extent){ next.first_page, planner->page_count, EXTENT_GUARDED,
					planner->layer_count - 1 };
	extents->list[extents->count++] = next;
	return extents->count < MAX_EXTENTS;
}

/* Returns false if there were too many. */
static bool divide(struct planner *planner)
{
	struct sort sorts[3 * MAX_CHAIN_LENGTH] = { 0 };

	planner->extents->count = 0;
	for (uint64_t window = 0; window * WINDOW_PAGES < planner->page_count;) {
		unsigned int bit = window % SUMMARY_WINDOWS;
		const struct sort *sort = sorts;
		struct extent next;

		if (!bit)
			classify(planner, window / SUMMARY_WINDOWS, sorts);
		while (!(sort->mask & page_bit(bit)))
			sort++;
		next = (struct extent){ window * WINDOW_PAGES, 0, sort->kind, sort->layer };
		window += mask_count(mask_first_run(sort->mask >> bit));
		next.end_page = MIN(window * WINDOW_PAGES, planner->page_count);
		if (!append(planner, next))
			return false;
	}
	return true;
}

int extents_plan(struct extents *extents, const struct share_layer *layers, size_t layer_count,
		 bool guarded, struct error *err)
{
	struct planner planner = { extents, layers, layer_count, layers->source->page_count,
				   .maps_zeros = true };
	int result = 0;

	extents->list = sparse_allocate(MAX_EXTENTS * sizeof(*extents->list), err);
	if (!extents->list)
		return -1;
	for (size_t i = 0; !guarded && !result && i < layer_count; i++) {
		if (layers[i].cache &&
		    !(planner.summaries[i] = cache_summarize(layers[i].cache, err)))
			result = -1;
	}
	/* As holes in the file, zeros need no extents, but a first touch goes to the pager. */
	if (!result && !divide(&planner)) {
		planner.maps_zeros = false;
		divide(&planner);
	}
	for (size_t i = 0; i < layer_count; i++)
		free(planner.summaries[i]);
	return result;
}

void extents_free(struct extents *extents)
{
	sparse_free(extents->list, MAX_EXTENTS * sizeof(*extents->list));
}

const struct extent *extents_find(const struct extents *extents, uint64_t window)
{
	size_t low = 0, high = extents->count - 1;

	while (low < high) {
		size_t middle = (low + high) / 2;

		if (extents->list[middle].end_page <= window * WINDOW_PAGES)
			low = middle + 1;
		else
			high = middle;
	}
	return &extents->list[low];
}

uint64_t extents_count_pages(const struct extents *extents, enum extent_kind kind)
{
	uint64_t count = 0;

	for_each_extent(extent, extents)
		count += extent->kind == kind ? extent->end_page - extent->first_page : 0;
	return count;
}
