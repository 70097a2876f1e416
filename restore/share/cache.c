/*
 * The cache is a sparse file in memory: the RAM image, then a table that says for each window what
 * is known of its pages. A page is written first and entered in the table afterwards, and never
 * changes from then on. So readers need no lock, and a writer that is killed leaves nothing wrong.
 */
#include "restore/share/cache.h"

#include <assert.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#define FILL_LOCKS 251

struct window_state {
	_Atomic uint64_t data, bad, damaged;
	_Atomic uint64_t known; /* set last */
};
static_assert(sizeof(struct window_state) == 32, "");

#define STATES_PER_PAGE (PAGE_BYTES / sizeof(struct window_state))

struct cache {
	struct page_source pages;
	struct page_source *source;
	struct cache_file *file;
	uint8_t *image;
	size_t mapped_bytes;
	struct window_state *table;
	struct page_set table_ready; /* the pages of the table that are known to have memory */
	pthread_mutex_t fill_locks[FILL_LOCKS]; /* only keep threads from doing the same work */
};

struct cache_reader {
	struct page_reader base;
	struct page_reader *inner;
	uint8_t bytes[WINDOW_BYTES];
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

/*
 * Writing, and not storing through the mapping, makes a lack of memory an error and not a signal.
 */
static bool keep(struct cache *cache, uint64_t window, uint64_t want,
		 const struct window_pages *pages)
{
	struct window_state *state = &cache->table[window];
	struct cache_file *file = cache->file;

	if (pages->data && !file->reserve(file, mask_count(pages->data) * PAGE_BYTES))
		return false;
	for (uint64_t rest = pages->data, run; rest; rest &= ~run) {
		uint64_t offset = window * WINDOW_BYTES + mask_first(rest) * PAGE_BYTES;
		ssize_t run_bytes;

		run = window_pages_first_run(pages, rest);
		run_bytes = mask_count(run) * PAGE_BYTES;
		if (pwrite(file->fd, pages->bytes[mask_first(run)], run_bytes, offset) != run_bytes)
			return false;
	}
	state->data |= pages->data;
	state->bad |= pages->bad;
	state->damaged |= pages->damaged;
	state->known |= want;
	return true;
}

/* On a full file system, merely reading a hole of the table would raise SIGBUS. */
static bool prepare_table(struct cache *cache, uint64_t window)
{
	uint64_t page = window / STATES_PER_PAGE;

	if (page_set_has(&cache->table_ready, page))
		return true;
	if (madvise(&cache->table[page * STATES_PER_PAGE], PAGE_BYTES, MADV_POPULATE_WRITE))
		return false;
	page_set_add(&cache->table_ready, page_window(page), page_bit(page));
	return true;
}

static int read_source(struct cache_reader *reader, uint64_t window, uint64_t want,
		       struct window_pages *pages, struct error *err)
{
	struct cache *cache = to_cache(reader->base.source);
	int result = page_reader_read(reader->inner, window, want, pages, err);

	cache->pages.bytes_read = cache->source->bytes_read;
	return result;
}

/*
 * Copying pages out costs less than faulting in a mapping of them, which UFFDIO_COPY does with its
 * locks dropped. Clients that map the file hardly ever look at the bytes.
 */
static int fetch(struct cache_reader *reader, uint64_t window, uint64_t mask,
		 struct window_pages *pages, struct error *err)
{
	const struct cache *cache = to_cache(reader->base.source);
	bool mapped = cache->file->mapped_by_clients;
	uint64_t offset = window * WINDOW_BYTES;

	for_each_bit(i, mask)
		pages->bytes[i] = (mapped ? cache->image + offset : reader->bytes) + i * PAGE_BYTES;
	for_each_run(run, mapped ? 0 : mask) {
		ssize_t skip = mask_first(run) * PAGE_BYTES,
			size_bytes = mask_count(run) * PAGE_BYTES;

		if (pread(cache->file->fd, reader->bytes + skip, size_bytes, offset + skip) !=
		    size_bytes)
			return fail_errno(err, "cannot read the page cache");
	}
	return 0;
}

static int read_window(struct page_reader *base, uint64_t window, uint64_t want,
		       struct window_pages *pages, struct error *err)
{
	struct cache_reader *reader = container_of(base, struct cache_reader, base);
	struct cache *cache = to_cache(base->source);
	struct window_state *state = &cache->table[window];
	uint64_t known;

	if (!prepare_table(cache, window))
		return read_source(reader, window, want, pages, err);
	known = state->known & want;
	if (known != want) {
		pthread_mutex_t *lock = &cache->fill_locks[window % FILL_LOCKS];
		int result;

		pthread_mutex_lock(lock);
		known = state->known & want;
		result = read_source(reader, window, want & ~known, pages, err);
		if (!result && keep(cache, window, want & ~known, pages))
			pages->cached = pages->data;
		pthread_mutex_unlock(lock);
		if (result)
			return -1;
	}
	pages->data |= state->data & known;
	pages->cached |= state->data & known;
	pages->bad |= state->bad & known;
	pages->damaged |= state->damaged & known;
	return fetch(reader, window, state->data & known, pages, err);
}

/* A cache that has been used has the hot set already, and then storage has nothing to do. */
static void will_need_hot_set(struct page_source *source)
{
	struct cache *cache = to_cache(source);
	struct stat status;

	if (cache->source->ops->will_need_hot_set && !fstat(cache->file->fd, &status) &&
	    status.st_blocks * 512 < (off_t)MIB)
		cache->source->ops->will_need_hot_set(cache->source);
}

static void abandon(struct page_source *source)
{
	page_source_abandon(to_cache(source)->source);
}

static void destroy(struct page_source *source)
{
	struct cache *cache = to_cache(source);

	if (cache->image != MAP_FAILED)
		munmap(cache->image, cache->mapped_bytes);
	page_set_free(&cache->table_ready);
	cache->file->close(cache->file);
	page_source_put(cache->source);
	free(cache);
}

static const struct page_source_ops cache_ops = {
	.open_reader = open_reader,
	.read = read_window,
	.close_reader = close_reader,
	.will_need_hot_set = will_need_hot_set,
	.abandon = abandon,
	.destroy = destroy,
};

struct page_source *cache_open(struct page_source *source, struct cache_file *file,
			       struct error *err)
{
	uint64_t image_bytes = source->page_count * PAGE_BYTES;
	uint64_t table_pages = howmany(window_count(source->page_count), STATES_PER_PAGE);
	struct cache *cache = allocate(sizeof(*cache), err);

	if (!cache) {
		file->close(file);
		return NULL;
	}
	page_source_init(&cache->pages, &cache_ops, source->name, source->page_count);
	cache->pages.bytes_read = source->bytes_read;
	cache->source = page_source_get(source);
	cache->file = file;
	cache->mapped_bytes = image_bytes + table_pages * PAGE_BYTES;
	for (size_t i = 0; i < FILL_LOCKS; i++)
		pthread_mutex_init(&cache->fill_locks[i], NULL);

	cache->image = MAP_FAILED;
	if (lseek(file->fd, 0, SEEK_END) == (off_t)cache->mapped_bytes ||
	    !ftruncate(file->fd, cache->mapped_bytes))
		cache->image = mmap(NULL, cache->mapped_bytes, PROT_READ | PROT_WRITE, MAP_SHARED,
				    file->fd, 0);
	if (cache->image == MAP_FAILED)
		error_set_errno(err, "cannot make the page cache");
	if (cache->image == MAP_FAILED || page_set_init(&cache->table_ready, table_pages, err)) {
		destroy(&cache->pages);
		return NULL;
	}
	madvise(cache->image, cache->mapped_bytes, MADV_DONTDUMP);
	cache->table = (struct window_state *)(cache->image + image_bytes);
	return &cache->pages;
}
