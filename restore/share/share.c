#include "restore/share/share.h"

#include <stdlib.h>

#include "restore/share/collapser.h"
#include "restore/share/folder.h"
#include "snapshot-format/layout/layout.h"

struct share_reader {
	struct page_reader base;
	struct page_reader *caches[MAX_CHAIN_LENGTH];
};

static struct share *to_share(struct page_source *source)
{
	return container_of(source, struct share, pages);
}

static void close_reader(struct page_reader *base)
{
	struct share_reader *reader = container_of(base, struct share_reader, base);

	for (size_t i = 0; i < to_share(base->source)->layer_count; i++)
		page_reader_close(reader->caches[i]);
}

/* The pages of a window that are newer than a layer. */
static uint64_t find_newer(const struct share *share, uint64_t window, unsigned int layer)
{
	uint64_t newer = 0;

	while (layer--)
		newer |= page_set_get(&share->layers[layer].own, window);
	return newer;
}

uint64_t share_find_patches(const struct share *share, uint64_t window)
{
	const struct extent *extent = extents_find(&share->extents, window);

	return extent->kind == EXTENT_GUARDED ? 0 : find_newer(share, window, extent->layer);
}

static int read_window(struct page_reader *base, uint64_t window, uint64_t want,
		       struct window_pages *pages, struct error *err)
{
	struct share_reader *reader = container_of(base, struct share_reader, base);
	struct share *share = to_share(base->source);
	unsigned int layer = extents_find(&share->extents, window)->layer;
	uint64_t changed = find_newer(share, window, layer);
	struct window_pages newer;

	if (page_source_read(share->layers[layer].cache, &reader->caches[layer], window,
			     want & ~changed, pages, err))
		return -1;
	pages->decoded &= ~changed;
	if (want & changed) {
		if (page_source_read(share->layers->source, &base->inner, window, want & changed,
				     &newer, err))
			return -1;
		pages->data |= newer.data;
		pages->bad |= newer.bad;
		pages->damaged |= newer.damaged;
		pages->decoded |= newer.decoded & changed;
		for_each_bit(i, newer.data)
			pages->bytes[i] = newer.bytes[i];
	}
	share->pages.bytes_read = share->layers->source->bytes_read;
	return 0;
}

static void will_need_hot_set(struct page_source *source)
{
	const struct share *share = to_share(source);
	struct page_source *newest = share->layers->cache ?: share->layers->source;

	if (!share->filled)
		newest->ops->will_need_hot_set(newest);
}

static void abandon(struct page_source *source)
{
	page_source_abandon(to_share(source)->layers->source);
}

static void destroy(struct page_source *source)
{
	struct share *share = to_share(source);

	collapser_stop(share->collapser);
	for (size_t i = 0; i < share->layer_count; i++) {
		page_source_put(share->layers[i].cache);
		page_set_free(&share->layers[i].own);
	}
	extents_free(&share->extents);
	page_source_put(share->layers->source);
	free(share);
}

static const struct page_source_ops share_ops = {
	.reader_bytes = sizeof(struct share_reader),
	.read = read_window,
	.close_reader = close_reader,
	.will_need_hot_set = will_need_hot_set,
	.abandon = abandon,
	.destroy = destroy,
};

static struct share *create(struct page_source *source, struct error *err)
{
	struct share *share;
	size_t count = 1;

	for (const struct page_source *older = source->parent; older; older = older->parent)
		count++;
	share = allocate(sizeof(*share) + count * sizeof(*share->layers), err);
	if (!share)
		return NULL;
	page_source_init(&share->pages, &share_ops, source->name, source->page_count);
	share->pages.bytes_read = source->bytes_read;
	share->filled = true;
	for (page_source_get(source); source; source = source->parent)
		share->layers[share->layer_count++].source = source;
	return share;
}

/* Takes over the file, which may be NULL. A frozen source is its own cache. */
static int open_layer(struct share *share, struct share_layer *layer, struct cache_file *file,
		      struct error *err)
{
	struct page_source *source = layer->source;

	if (cache_frozen_file(source)) {
		layer->cache = page_source_get(source);
		layer->file = cache_frozen_file(source);
	} else if (!file) {
		share->filled = false;
	} else {
		share->filled &= share_file_is_filled(file);
		layer->cache = cache_open(source, file, err);
		if (!layer->cache)
			return -1;
		layer->file = file;
	}
	if (!source->parent)
		return 0;
	if (page_set_init(&layer->own, source->page_count, err))
		return -1;
	return source->ops->find_own(source, &layer->own, err);
}

struct share *share_open(struct page_source *source, bool guarded, struct error *err)
{
	struct share *share = create(source, err);

	if (!share)
		return NULL;
	for (size_t i = 0; i < share->layer_count; i++) {
		bool is_frozen = cache_frozen_file(share->layers[i].source);
		struct cache_file *file =
			is_frozen ? NULL : share_file_open(share->layers[i].source, err);

		if ((!file && !is_frozen) || open_layer(share, &share->layers[i], file, err))
			goto fail;
	}
	if (!extents_plan(&share->extents, share->layers, share->layer_count, guarded, err))
		return share;
fail:
	share_put(share);
	return NULL;
}

static int find(struct page_source *source, bool is_read_only, struct share **found,
		struct error *err)
{
	struct share *share = create(source, err);
	int result = 0;

	*found = NULL;
	if (!share)
		return -1;
	/* The oldest comes first. Without its cache, no index of a diff need be read. */
	for (size_t i = share->layer_count; !result && i--;) {
		struct cache_file *file = share_file_find(share->layers[i].source, is_read_only);

		if (!file && i + 1 == share->layer_count) {
			share_put(share);
			return 0;
		}
		result = open_layer(share, &share->layers[i], file, err);
	}
	if (result ||
	    extents_plan(&share->extents, share->layers, share->layer_count, false, err)) {
		share_put(share);
		return -1;
	}
	*found = share;
	return 0;
}

int share_find(struct page_source *source, struct share **found, struct error *err)
{
	return find(source, false, found, err);
}

int share_find_read_only(struct page_source *source, struct share **found, struct error *err)
{
	return find(source, true, found, err);
}

int share_start_collapsing(struct share *share, struct error *err)
{
	if (share->filled)
		return 0;
	share->collapser = collapser_start(share->layers, share->layer_count, err);
	return share->collapser ? 0 : -1;
}
