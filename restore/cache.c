/*
 * The cache is a sparse file in memory: the RAM image, then a table that says for each window what
 * is known of its pages. A page is written first and entered in the table afterwards, and never
 * changes from then on. So readers need no lock, and a writer that is killed leaves nothing wrong.
 */
#include "restore/cache.h"

#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#define FILL_LOCKS 64

struct window_state {
	_Atomic uint64_t data, bad, damaged;
	_Atomic uint64_t known; /* set last */
};

struct cache_table {
	_Atomic uint64_t used_bytes;
	struct window_state windows[];
};

struct cache {
	struct page_source pages;
	struct page_source *source;
	uint64_t limit_bytes;
	int fd;
	uint8_t *image;
	size_t mapped_bytes;
	struct cache_table *table;
	pthread_mutex_t fill_locks[FILL_LOCKS]; /* only keep threads from doing the same work */
};

struct cache_reader {
	struct page_reader base;
	struct page_reader *inner;
};

static struct cache *to_cache(struct page_source *source)
{
	return container_of(source, struct cache, pages);
}

static struct page_reader *open_reader(struct page_source *source, struct error *err)
{
	struct cache_reader *reader = allocate(sizeof(*reader), err);

	if (reader)
		reader->inner = page_reader_open(to_cache(source)->source, err);
	if (reader && reader->inner)
		return &reader->base;
	free(reader);
	return NULL;
}

static void close_reader(struct page_reader *base)
{
	struct cache_reader *reader = container_of(base, struct cache_reader, base);

	page_reader_close(reader->inner);
	free(reader);
}

/* Writing, and not storing through the mapping, makes a lack of memory an error and not a signal.
 */
static void keep(struct cache *cache, uint64_t window, uint64_t want,
		 const struct window_pages *pages)
{
	struct window_state *state = &cache->table->windows[window];
	uint64_t size_bytes = mask_count(pages->data) * PAGE_BYTES;

	if (cache->table->used_bytes + size_bytes > cache->limit_bytes)
		return;
	cache->table->used_bytes += size_bytes;
	for (uint64_t rest = pages->data, run; rest; rest &= ~run) {
		uint64_t offset = window * WINDOW_BYTES + mask_first(rest) * PAGE_BYTES;
		ssize_t run_bytes;

		run = window_pages_first_run(pages, rest);
		run_bytes = mask_count(run) * PAGE_BYTES;
		if (pwrite(cache->fd, pages->bytes[mask_first(run)], run_bytes, offset) !=
		    run_bytes)
			return;
		/* UFFDIO_COPY drops its locks and starts over for each page that it finds unmapped.
		 */
		madvise(cache->image + offset, run_bytes, MADV_POPULATE_READ);
	}
	state->data |= pages->data;
	state->bad |= pages->bad;
	state->damaged |= pages->damaged;
	state->known |= want;
}

static int read_window(struct page_reader *base, uint64_t window, uint64_t want,
		       struct window_pages *pages, struct error *err)
{
	struct cache_reader *reader = container_of(base, struct cache_reader, base);
	struct cache *cache = to_cache(base->source);
	struct window_state *state = &cache->table->windows[window];
	uint64_t known = state->known & want;

	if (known != want) {
		pthread_mutex_t *lock = &cache->fill_locks[window % FILL_LOCKS];
		int result;

		pthread_mutex_lock(lock);
		known = state->known & want;
		result = page_reader_read(reader->inner, window, want & ~known, pages, err);
		if (!result)
			keep(cache, window, want & ~known, pages);
		pthread_mutex_unlock(lock);
		cache->pages.bytes_read = cache->source->bytes_read;
		if (result)
			return -1;
	}
	pages->data |= state->data & known;
	pages->bad |= state->bad & known;
	pages->damaged |= state->damaged & known;
	for_each_bit(i, state->data & known)
		pages->bytes[i] = cache->image + window * WINDOW_BYTES + i * PAGE_BYTES;
	return 0;
}

static void destroy(struct page_source *source)
{
	struct cache *cache = to_cache(source);

	if (cache->image != MAP_FAILED)
		munmap(cache->image, cache->mapped_bytes);
	close_if_open(cache->fd);
	page_source_put(cache->source);
	free(cache);
}

static const struct page_source_ops cache_ops = {
	.open_reader = open_reader,
	.read = read_window,
	.close_reader = close_reader,
	.destroy = destroy,
};

struct page_source *cache_open(struct page_source *source, uint64_t limit_bytes, struct error *err)
{
	uint64_t image_bytes = source->page_count * PAGE_BYTES;
	struct cache *cache = allocate(sizeof(*cache), err);

	if (!cache)
		return NULL;
	page_source_init(&cache->pages, &cache_ops, source->name, source->page_count);
	cache->source = page_source_get(source);
	cache->limit_bytes = limit_bytes;
	cache->mapped_bytes = image_bytes + sizeof(struct cache_table) +
			      window_count(source->page_count) * sizeof(struct window_state);
	for (size_t i = 0; i < FILL_LOCKS; i++)
		pthread_mutex_init(&cache->fill_locks[i], NULL);

	cache->fd = memfd_create("thaw-cache", MFD_CLOEXEC);
	cache->image = cache->fd < 0 || ftruncate(cache->fd, cache->mapped_bytes) ?
			       MAP_FAILED :
			       mmap(NULL, cache->mapped_bytes, PROT_READ | PROT_WRITE, MAP_SHARED,
				    cache->fd, 0);
	if (cache->image == MAP_FAILED) {
		error_set_errno(err, "cannot make the page cache");
		destroy(&cache->pages);
		return NULL;
	}
	cache->table = (struct cache_table *)(cache->image + image_bytes);
	return &cache->pages;
}
