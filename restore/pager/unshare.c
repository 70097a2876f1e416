/*
 * The kernel and KVM map a block of 2 MiB from the cache with one entry, until its first write.
 * That unmaps all of the block, and each page then faults by itself. So it pays to settle each
 * block's shape before anything is mapped:
 *
 *	only read		stays one huge page of the cache
 *	written densely		becomes one huge page of our own, which never faults
 *	written sparsely	is split, and gets a copy of each written page
 */
#include "restore/pager/unshare.h"

#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

/*
 * With so many written pages, one huge page takes no longer than a copy of each, and at most twice
 * the memory. Half as many is no faster.
 */
#define DENSE_PAGES 256

/*
 * One request can write to far more than the next, as when Python counts references. So copies take
 * at most this share of the RAM, within bounds. The lower one lets the demo's guest take a tenth
 * of mmap's faults with twice its memory, and the upper one bounds the wait.
 */
#define RAM_SHARE	16
#define MIN_LIMIT_PAGES (38 * MIB / PAGE_BYTES)
#define MAX_LIMIT_PAGES (128 * MIB / PAGE_BYTES)

/* The rest of a hot set from a long run is left for faults. */
#define MAX_BLOCKS 1024

struct block {
	uint64_t first_window;
	uint64_t touched[HUGE_PAGE_WINDOWS], written[HUGE_PAGE_WINDOWS];
	bool wants_huge_page;
};

struct work {
	/* Fixed while the threads run. */
	struct lazy_memory *memory;
	struct block *blocks;
	size_t block_count;

	atomic_size_t next_block;
	atomic_bool lacks_huge_pages; /* to look for another could mean compacting memory again */
	atomic_bool failed;
	struct error *err; /* is set by the thread that sets `failed` */
};

uint64_t unshare_limit_pages(const struct lazy_memory *memory)
{
	uint64_t share = memory->size_bytes / PAGE_BYTES / RAM_SHARE;

	return MIN(MAX(share, MIN_LIMIT_PAGES), MAX_LIMIT_PAGES);
}

/* Blocks are few, and a batch is most often in a recent one. */
static struct block *find_block(struct work *work, uint64_t first_window)
{
	for (size_t i = work->block_count; i--;) {
		if (work->blocks[i].first_window == first_window)
			return &work->blocks[i];
	}
	if (work->block_count == MAX_BLOCKS)
		return NULL;
	work->blocks[work->block_count] = (struct block){ .first_window = first_window };
	return &work->blocks[work->block_count++];
}

/* In the order of their first touch. */
static void list_blocks(struct work *work, const struct hot_set *hot)
{
	for (size_t i = 0; i < MIN(hot->batch_count, MAX_BLOCKS * HUGE_PAGE_WINDOWS); i++) {
		const struct hot_batch *batch = &hot->batches[i];
		struct block *block;

		if (!batch->touched ||
		    !extents_bypass_pager(&work->memory->share->extents, batch->window))
			continue;
		block = find_block(work, align_down(batch->window, HUGE_PAGE_WINDOWS));
		if (!block)
			return;
		block->touched[batch->window % HUGE_PAGE_WINDOWS] |= batch->touched;
		block->written[batch->window % HUGE_PAGE_WINDOWS] |= batch->written;
	}
}

static unsigned int count_written(const struct block *block)
{
	unsigned int count = 0;

	for (size_t i = 0; i < HUGE_PAGE_WINDOWS; i++)
		count += mask_count(block->written[i]);
	return count;
}

static bool is_dense(const struct block *block)
{
	return count_written(block) >= DENSE_PAGES;
}

/* One copy still splits it, so that what is mapped of it stays mapped when the writes come. */
static void keep_one_write(struct block *block)
{
	bool kept = false;

	for (size_t i = 0; i < HUGE_PAGE_WINDOWS; i++) {
		block->written[i] &= kept ? 0 : -block->written[i];
		kept |= block->written[i] != 0;
	}
}

static bool spend(uint64_t *left_pages, uint64_t cost_pages)
{
	if (cost_pages > *left_pages)
		return false;
	*left_pages -= cost_pages;
	return true;
}

/*
 * Sparse blocks come first: they have the kernel's own data, which every request writes. The rest
 * of a dense block comes last, since no trace has seen it written.
 */
static void apply_limit(struct work *work, uint64_t left_pages)
{
	struct block *end = work->blocks + work->block_count;

	for (int dense = 0; dense < 2; dense++) {
		for (struct block *block = work->blocks; block < end; block++) {
			if (is_dense(block) == dense && !spend(&left_pages, count_written(block)))
				keep_one_write(block);
		}
	}
	for (struct block *block = work->blocks; block < end; block++)
		block->wants_huge_page = is_dense(block) &&
					 spend(&left_pages, HUGE_PAGE_PAGES - count_written(block));
}

/*
 * Touches an empty block of anonymous memory, and says whether the kernel gave it a huge page. The
 * advice is taken back so that pages which are freed later stay free.
 */
static bool populate_huge(uint8_t *host)
{
	unsigned char last = 0;

	if (madvise(host, HUGE_PAGE_BYTES, MADV_HUGEPAGE))
		return false;
	if (!madvise(host, PAGE_BYTES, MADV_POPULATE_WRITE))
		mincore(host + HUGE_PAGE_BYTES - PAGE_BYTES, PAGE_BYTES, &last);
	madvise(host, HUGE_PAGE_BYTES, MADV_NOHUGEPAGE);
	return last & 1;
}

/* Returns NULL if there is none to be had. */
static uint8_t *allocate_huge_page(void)
{
	struct error ignored;
	uint8_t *page = memory_map(MEMORY_PRIVATE, HUGE_PAGE_BYTES, -1, &ignored);

	if (!page || populate_huge(page))
		return page;
	munmap(page, HUGE_PAGE_BYTES);
	return NULL;
}

/* Returns 1 if the block has become a huge page, and 0 if it is as it was. */
static int make_huge(struct lazy_memory *memory, const struct extent *extent, uint64_t window,
		     struct error *err)
{
	uint8_t *host = memory->host + window * WINDOW_BYTES, *copy;

	if (extent->kind == EXTENT_ZERO)
		return populate_huge(host);
	copy = allocate_huge_page();
	if (!copy)
		return 0;
	memcpy(copy, host, HUGE_PAGE_BYTES);
	return lazy_memory_adopt_block(memory, window, copy, err) ? -1 : 1;
}

/* One call for each window: the kernel maps the pages around a fault anyway. */
static void map_touched(struct lazy_memory *memory, const struct block *block)
{
	for (size_t i = 0; i < HUGE_PAGE_WINDOWS; i++) {
		uint64_t mask = block->touched[i] & ~block->written[i];

		if (mask)
			lazy_memory_populate(memory, block->first_window + i,
					     ~mask_below(mask_first(mask)) &
						     (WHOLE_WINDOW >> __builtin_clzll(mask)),
					     MADV_POPULATE_READ);
	}
}

static int unshare_block(struct work *work, const struct block *block, struct error *err)
{
	struct lazy_memory *memory = work->memory;
	uint64_t window = block->first_window, first_page = window * WINDOW_PAGES;
	const struct extent *extent = extents_find(&memory->share->extents, window);
	bool is_whole = extent->end_page >= first_page + HUGE_PAGE_PAGES;
	int huge = lazy_memory_owns_block(memory, window);

	if (!huge && is_whole && block->wants_huge_page && !work->lacks_huge_pages) {
		huge = make_huge(memory, extent, window, err);
		if (huge < 0)
			return -1;
		if (!huge && extent->kind == EXTENT_DIRECT)
			work->lacks_huge_pages = true;
	}
	if (huge)
		return 0;
	for (size_t i = 0; i < HUGE_PAGE_WINDOWS; i++)
		lazy_memory_populate(memory, window + i, block->written[i], MADV_POPULATE_WRITE);
	map_touched(memory, block);
	return 0;
}

static void take_blocks(void *argument)
{
	struct work *work = argument;
	struct error err;

	for (size_t i; !work->failed && (i = work->next_block++) < work->block_count;) {
		if (unshare_block(work, &work->blocks[i], &err) &&
		    !atomic_exchange(&work->failed, true))
			*work->err = err;
	}
}

/* Among zeros, the kernel may have chosen a huge page by itself. */
void unshare_find_copies(const struct lazy_memory *memory, const struct hot_set *hot,
			 struct page_set *set)
{
	for (size_t i = 0; i < hot->batch_count; i++) {
		const struct hot_batch *batch = &hot->batches[i];
		uint64_t first_page = align_down(batch->window * WINDOW_PAGES, HUGE_PAGE_PAGES);

		if (lazy_memory_owns_block(memory, batch->window) ||
		    (batch->written &&
		     extents_find(&memory->share->extents, batch->window)->kind == EXTENT_ZERO))
			page_set_add_range(
				set, first_page,
				MIN(first_page + HUGE_PAGE_PAGES, memory->size_bytes / PAGE_BYTES));
		else
			page_set_add(set, batch->window, batch->written);
	}
}

int unshare_hot_set(struct lazy_memory *memory, const struct hot_set *hot, uint64_t limit_pages,
		    struct error *err)
{
	struct work work = { .memory = memory, .err = err };

	if (!memory->share || !hot->batch_count)
		return 0;
	work.blocks = allocate(MIN(hot->batch_count, MAX_BLOCKS) * sizeof(*work.blocks), err);
	if (!work.blocks)
		return -1;
	list_blocks(&work, hot);
	apply_limit(&work, limit_pages);
	if (work.block_count)
		run_on_every_cpu("unshare", take_blocks, &work);
	free(work.blocks);
	return work.failed ? -1 : 0;
}
