/*
 * The cache is a sparse file in memory: the RAM image, then a summary, then a table that says for
 * each window what is known of its pages. A page is written first and entered in the table
 * afterwards, and never changes from then on. So readers need no lock, and a writer that is killed
 * leaves nothing wrong.
 *
 * That a page is in the file says nothing. When a clone is killed while KVM waits for a page, the
 * kernel retries the fault with no userfaultfd, and puts a page of zeros in the file. Only in a
 * window that the summary calls complete is every page right, whether it is there or not.
 */
#include "restore/share/cache.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "restore/mapping.h"
#include "restore/uffd.h"

#define FILL_LOCKS 251

/* A collapse fails while a page of the block is in use for a moment. */
#define COLLAPSE_TRIES 4

struct window_state {
	_Atomic uint64_t data, bad, damaged;
	_Atomic uint64_t known; /* set last */
};
static_assert(sizeof(struct window_state) == 32 && sizeof(struct cache_summary) == 32, "");

struct cache {
	struct page_source pages;
	struct page_source *source;
	struct cache_file *file;
	uint8_t *image;
	size_t mapped_bytes;
	struct cache_summary *summary;
	struct window_state *table;
	struct page_set ready; /* the pages from the summary on that are known to have memory */
	_Atomic uint64_t completed_windows;
	pthread_mutex_t fill_locks[FILL_LOCKS]; /* only keep threads from doing the same work */
};

static struct cache *to_cache(struct page_source *source)
{
	return container_of(source, struct cache, pages);
}

/*
 * With a write, unlike a store to the mapping, a lack of memory is an error and no signal. A huge
 * page has its memory already.
 */
static bool keep(struct cache *cache, uint64_t window, uint64_t want,
		 const struct window_pages *pages, bool is_huge)
{
	struct window_state *state = &cache->table[window];
	struct cache_file *file = cache->file;
	uint64_t data = pages->data & want;

	if (file->is_read_only)
		return false;
	if (data && !file->reserve(file, mask_count(data) * PAGE_BYTES))
		return false;
	for (uint64_t rest = data, run; rest; rest &= ~run) {
		uint64_t offset = window * WINDOW_BYTES + mask_first(rest) * PAGE_BYTES;
		ssize_t run_bytes;

		run = window_pages_first_run(pages, rest);
		run_bytes = mask_count(run) * PAGE_BYTES;
		if (is_huge)
			memcpy(cache->image + offset, pages->bytes[mask_first(run)], run_bytes);
		else if (pwrite(file->fd, pages->bytes[mask_first(run)], run_bytes, offset) !=
			 run_bytes)
			return false;
	}
	state->data |= data;
	state->bad |= pages->bad & want;
	state->damaged |= pages->damaged & want;
	state->known |= want;
	return true;
}

/* On a full file system, merely reading a hole of the summary or the table would raise SIGBUS. */
static bool prepare(struct cache *cache, void *entry)
{
	uint64_t page = ((uint8_t *)entry - (uint8_t *)cache->summary) / PAGE_BYTES;

	if (page_set_has(&cache->ready, page))
		return true;
	if (madvise((uint8_t *)cache->summary + page * PAGE_BYTES, PAGE_BYTES,
		    cache->file->is_read_only ? MADV_POPULATE_READ : MADV_POPULATE_WRITE))
		return false;
	page_set_add(&cache->ready, page_window(page), page_bit(page));
	return true;
}

static bool write_zeros(struct cache *cache, uint64_t window, uint64_t mask)
{
	if (mask && !cache->file->reserve(cache->file, mask_count(mask) * PAGE_BYTES))
		return false;
	for_each_run(run, mask) {
		if (!write_all_at(cache->file->fd, zero_block, mask_count(run) * PAGE_BYTES,
				  window * WINDOW_BYTES + mask_first(run) * PAGE_BYTES))
			return false;
	}
	return true;
}

/* A hole would cost every client a trip to its pager, so a window that has data is made solid. */
static void complete_window(struct cache *cache, uint64_t window)
{
	struct cache_summary *summary = &cache->summary[window / SUMMARY_WINDOWS];
	uint64_t all = window_mask(window, 0, cache->pages.page_count);
	const struct window_state *state = &cache->table[window];

	if (state->known != all || state->bad || !prepare(cache, summary) ||
	    summary_complete(summary) & page_bit(window))
		return;
	if (!state->data)
		summary->empty |= page_bit(window);
	else if (write_zeros(cache, window, all & ~state->data))
		summary->solid |= page_bit(window);
	else
		return;
	cache->completed_windows++;
}

static int read_source(struct page_reader *reader, uint64_t window, uint64_t want,
		       struct window_pages *pages, struct error *err)
{
	struct cache *cache = to_cache(reader->source);
	int result;

	if (!cache->source)
		return fail(err, ENOMEM, "cannot read %s; the host may be out of memory",
			    cache->pages.name);
	result = page_source_read(cache->source, &reader->inner, window, want, pages, err);
	cache->pages.bytes_read = cache->source->bytes_read;
	return result;
}

static int read_window(struct page_reader *reader, uint64_t window, uint64_t want,
		       struct window_pages *pages, struct error *err)
{
	struct cache *cache = to_cache(reader->source);
	struct window_state *state = &cache->table[window];
	uint64_t known;

	if (!prepare(cache, state))
		return read_source(reader, window, want, pages, err);
	known = state->known & want;
	if (known != want) {
		pthread_mutex_t *lock = &cache->fill_locks[window % FILL_LOCKS];
		int result;

		pthread_mutex_lock(lock);
		known = state->known & want;
		result = read_source(reader, window, want & ~known, pages, err);
		if (!result && keep(cache, window, want & ~known, pages, false))
			pages->cached = pages->data;
		pthread_mutex_unlock(lock);
		if (result)
			return -1;
	}
	if (cache->file->mapped_by_clients && !cache->file->is_read_only)
		complete_window(cache, window);
	pages->data |= state->data & known;
	pages->cached |= state->data & known;
	pages->bad |= state->bad & known;
	pages->damaged |= state->damaged & known;
	for_each_bit(i, state->data & known)
		pages->bytes[i] = cache->image + window * WINDOW_BYTES + i * PAGE_BYTES;
	return 0;
}

/* A cache that has been used has the hot set already, and then storage has nothing to do. */
static void will_need_hot_set(struct page_source *source)
{
	struct cache *cache = to_cache(source);
	struct stat status;

	if (cache->source && cache->source->ops->will_need_hot_set &&
	    !fstat(cache->file->fd, &status) && status.st_blocks * 512 < (off_t)MIB)
		cache->source->ops->will_need_hot_set(cache->source);
}

static void abandon(struct page_source *source)
{
	page_source_abandon(to_cache(source)->source);
}

static void destroy(struct page_source *source)
{
	struct cache *cache = to_cache(source);

	if (cache->image)
		munmap(cache->image, cache->mapped_bytes);
	page_set_free(&cache->ready);
	cache->file->close(cache->file);
	page_source_put(cache->source);
	free(cache);
}

static const struct page_source_ops cache_ops = {
	.reader_bytes = sizeof(struct page_reader),
	.read = read_window,
	.will_need_hot_set = will_need_hot_set,
	.abandon = abandon,
	.destroy = destroy,
};

/* Reading, unlike touching the mapping, gives the holes of a large table no memory. */
static int find_own(struct page_source *source, struct page_set *set, struct error *err)
{
	struct cache *cache = to_cache(source);
	struct window_state states[1024];

	for (uint64_t first = 0; first < set->window_count; first += ARRAY_SIZE(states)) {
		size_t count = MIN(ARRAY_SIZE(states), set->window_count - first);

		if (pread(cache->file->fd, states, count * sizeof(*states),
			  (uint8_t *)&cache->table[first] - cache->image) !=
		    (ssize_t)(count * sizeof(*states)))
			return fail_errno(err, "cannot read %s", source->name);
		for (size_t i = 0; i < count; i++)
			page_set_add(set, first + i, states[i].known);
	}
	return 0;
}

static const struct page_source_ops frozen_ops = {
	.reader_bytes = sizeof(struct page_reader),
	.read = read_window,
	.find_own = find_own,
	.will_need_hot_set = will_need_hot_set,
	.abandon = abandon,
	.destroy = destroy,
};

static size_t count_summaries(const struct page_source *source)
{
	return howmany(window_count(source->page_count), SUMMARY_WINDOWS);
}

static int map_file(struct cache *cache, struct error *err)
{
	uint64_t image_bytes = cache->pages.page_count * PAGE_BYTES;
	uint64_t summary_bytes = count_summaries(&cache->pages) * sizeof(*cache->summary);
	uint64_t table_bytes = window_count(cache->pages.page_count) * sizeof(*cache->table);
	int fd = cache->file->fd;

	cache->mapped_bytes = align_up(image_bytes + summary_bytes + table_bytes, PAGE_BYTES);
	if (lseek(fd, 0, SEEK_END) == (off_t)cache->mapped_bytes ||
	    !ftruncate(fd, cache->mapped_bytes))
		cache->image =
			map_aligned(cache->mapped_bytes,
				    cache->file->is_read_only ? MAP_PRIVATE : MAP_SHARED, fd);
	if (!cache->image)
		return fail_errno(err, "cannot make the page cache");
	madvise(cache->image, cache->mapped_bytes, MADV_DONTDUMP);
	cache->summary = (struct cache_summary *)(cache->image + image_bytes);
	cache->table = (struct window_state *)(cache->image + image_bytes + summary_bytes);
	return page_set_init(&cache->ready, (cache->mapped_bytes - image_bytes) / PAGE_BYTES, err);
}

static struct page_source *create(const struct page_source_ops *ops, const char *name,
				  uint64_t page_count, struct page_source *source,
				  struct cache_file *file, struct error *err)
{
	struct cache *cache = allocate(sizeof(*cache), err);

	if (!cache) {
		file->close(file);
		return NULL;
	}
	page_source_init(&cache->pages, ops, name, page_count);
	cache->pages.bytes_read = source ? source->bytes_read : 0;
	cache->source = page_source_get(source);
	cache->file = file;
	for (size_t i = 0; i < FILL_LOCKS; i++)
		pthread_mutex_init(&cache->fill_locks[i], NULL);
	if (!map_file(cache, err))
		return &cache->pages;
	destroy(&cache->pages);
	return NULL;
}

struct page_source *cache_open(struct page_source *source, struct cache_file *file,
			       struct error *err)
{
	return create(&cache_ops, source->name, source->page_count, source, file, err);
}

struct page_source *cache_open_frozen(struct cache_file *file, uint64_t page_count,
				      struct page_source *parent, struct error *err)
{
	struct page_source *frozen;

	file->is_read_only = true;
	frozen = create(&frozen_ops, "the memory of a fork", page_count, parent, file, err);
	if (frozen)
		frozen->parent = parent;
	return frozen;
}

struct cache_file *cache_frozen_file(struct page_source *source)
{
	return source->ops == &frozen_ops ? to_cache(source)->file : NULL;
}

/* It reads for the same reason as find_own(). */
struct cache_summary *cache_summarize(struct page_source *source, struct error *err)
{
	ssize_t size_bytes = count_summaries(source) * sizeof(struct cache_summary);
	struct cache_summary *summary = allocate(size_bytes, err);

	if (!summary || pread(to_cache(source)->file->fd, summary, size_bytes,
			      source->page_count * PAGE_BYTES) == size_bytes)
		return summary;
	error_set_errno(err, "cannot read the page cache");
	free(summary);
	return NULL;
}

uint64_t whole_blocks(uint64_t mask)
{
	uint64_t blocks = 0;

	for (uint64_t block = mask_below(HUGE_PAGE_WINDOWS); block; block <<= HUGE_PAGE_WINDOWS)
		blocks |= (mask & block) == block ? block : 0;
	return blocks;
}

bool cache_has_window(struct page_source *source, uint64_t window)
{
	struct cache *cache = to_cache(source);
	struct cache_summary *summary = &cache->summary[window / SUMMARY_WINDOWS];
	struct window_state *state = &cache->table[window];

	return prepare(cache, state) && prepare(cache, summary) &&
	       state->known == window_mask(window, 0, source->page_count) &&
	       (state->bad || summary_complete(summary) & page_bit(window));
}

bool cache_put(struct page_source *source, uint64_t window, uint64_t mask,
	       const struct window_pages *pages)
{
	uint64_t all = window_mask(window, 0, source->page_count);
	struct cache *cache = to_cache(source);
	struct cache_summary *summary = &cache->summary[window / SUMMARY_WINDOWS];

	if (!prepare(cache, &cache->table[window]) || !prepare(cache, summary) ||
	    !keep(cache, window, mask & all, pages, summary->huge & page_bit(window)))
		return false;
	if (all & ~mask)
		return true;
	complete_window(cache, window);
	return cache_has_window(source, window);
}

static bool collapse(uint8_t *block)
{
	/* Linux 6.1 reports a failure for a mapping that has no page tables yet. */
	(void)*(volatile uint8_t *)block;
	for (int tries = 1; madvise(block, HUGE_PAGE_BYTES, MADV_COLLAPSE); tries++) {
		if (errno != EAGAIN || tries == COLLAPSE_TRIES)
			return false;
	}
	return true;
}

/* The kernel will not fill the holes itself while any client has a userfaultfd on the file. */
bool cache_make_huge(struct page_source *source, uint64_t window)
{
	struct cache *cache = to_cache(source);
	struct cache_summary *summary = &cache->summary[window / SUMMARY_WINDOWS];
	uint64_t block = mask_below(HUGE_PAGE_WINDOWS) << window % SUMMARY_WINDOWS;

	if (cache->file->is_read_only ||
	    (window + HUGE_PAGE_WINDOWS) * WINDOW_PAGES > source->page_count ||
	    !prepare(cache, summary) || block & ~summary_complete(summary) ||
	    !(block & summary->solid))
		return false;
	if (summary->huge & block)
		return true;
	for_each_bit(bit, block & ~summary->solid) {
		if (!write_zeros(cache, align_down(window, SUMMARY_WINDOWS) + bit, WHOLE_WINDOW))
			return false;
		summary->solid |= page_bit(bit);
	}
	if (!collapse(cache->image + window * WINDOW_BYTES))
		return false;
	summary->huge |= block;
	return true;
}

void cache_expect_block(struct page_source *source, uint64_t window)
{
	struct cache *cache = to_cache(source);
	struct cache_summary *summary = &cache->summary[window / SUMMARY_WINDOWS];
	uint8_t *block = cache->image + window * WINDOW_BYTES;

	if ((window + HUGE_PAGE_WINDOWS) * WINDOW_PAGES <= source->page_count &&
	    prepare(cache, summary) && !madvise(block, PAGE_BYTES, MADV_POPULATE_WRITE) &&
	    collapse(block))
		summary->huge |= mask_below(HUGE_PAGE_WINDOWS) << window % SUMMARY_WINDOWS;
}

uint64_t cache_progress(struct page_source *source)
{
	return to_cache(source)->completed_windows;
}
