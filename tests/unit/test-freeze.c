/* The layers of a fork, made of memory of this process and checked against a model. */
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>

#include "restore/share/anonymous.h"
#include "restore/share/freeze.h"
#include "restore/tracking/live.h"
#include "restore/tracking/pagemap.h"
#include "restore/tracking/rewinder.h"
#include "restore/tracking/write-protect.h"
#include "tests/unit/clones.h"
#include "vmm/machine/tracker.h"

struct member {
	struct page_source *source;
	struct hot_set hot;
	struct pager *pager;
	struct lazy_memory memory;
	struct page_set written; /* so far as is known: the page tables do not show discards */
	uint8_t start[RAM_BYTES], now[RAM_BYTES];
};

/* Takes over the source. */
static struct member *start(struct page_source *source, const uint8_t *bytes)
{
	struct member *member = allocate(sizeof(*member), &test_err);
	struct share *share = share_open(source, false, &test_err);

	must(member && share);
	member->source = source;
	memcpy(member->start, bytes, RAM_BYTES);
	memcpy(member->now, bytes, RAM_BYTES);
	ok(page_set_init(&member->written, PAGE_COUNT, &test_err));
	must(member->pager = pager_create(&share->pages, &member->hot, &test_err));
	ok(lazy_memory_start(&member->memory, member->pager, MEMORY_SHARED, share,
			     UFFD_FEATURE_EVENT_REMOVE | UFFD_WRITE_FEATURES,
			     (struct client_config){ .prefetch = PREFETCH_NONE }, &test_err));
	share_put(share);
	return member;
}

static void stop(struct member *member)
{
	lazy_memory_free(&member->memory);
	pager_destroy(member->pager);
	page_source_put(member->source);
	page_set_free(&member->written);
	free(member);
}

static void write_pages(struct member *member, uint64_t page, uint64_t count, int byte)
{
	memset(member->memory.host + page * PAGE_BYTES, byte, count * PAGE_BYTES);
	memset(member->now + page * PAGE_BYTES, byte, count * PAGE_BYTES);
}

static void change_at_random(struct member *member, uint64_t *seed)
{
	for (int i = 0; i < 24; i++) {
		uint64_t count = i % 8 ? 1U + i % 3 : random_below(seed, 600);
		uint64_t page = random_below(seed, PAGE_COUNT - count);

		write_pages(member, page, count, i % 5 ? (int)random_next(seed) : 0);
		if (i % 10)
			continue;
		ok(lazy_memory_discard(&member->memory, page, page + count, &test_err));
		page_set_add_range(&member->written, page, page + count);
	}
}

static void *scribble(void *host)
{
	for (uint64_t page = PAGE_COUNT; page--;)
		memset((uint8_t *)host + page * PAGE_BYTES, 0x55, PAGE_BYTES);
	return NULL;
}

/* The parent is overwritten all the while, and is then stopped. */
static struct member *fork_from(struct member *parent)
{
	struct lazy_memory *memory = &parent->memory;
	struct space_state *state = pager_client_state(memory->client);
	struct page_set bad = space_state_pages(state, SET_BAD),
			removed = space_state_pages(state, SET_REMOVED);
	struct capture_spec capture = {
		.memory = memory->host,
		.page_count = PAGE_COUNT,
		.kind = MEMORY_SHARED,
		.backing = &memory->share->pages,
		.bad = &bad,
		.removed = &removed,
	};
	struct tracker tracker = { .memory = memory, .written = parent->written };
	struct page_set changed, doubtful;
	struct freeze_spec spec = { .changed = &changed,
				    .doubtful = &doubtful,
				    .base = &memory->share->pages };
	struct page_source *layer;
	struct cache_file *file;
	struct member *child;
	pthread_t thread;

	ok(page_set_init(&changed, PAGE_COUNT, &test_err));
	ok(page_set_init(&doubtful, PAGE_COUNT, &test_err));
	ok(tracker_find_since_restore(&tracker, &changed, &doubtful, &test_err));
	ok(write_protect_make_synchronous(memory, &test_err));
	must(spec.source = live_open(memory, &capture, true, &test_err));
	ok(pthread_create(&thread, NULL, scribble, memory->host));
	must(file = cache_file_adopt(cache_freeze(&spec, &test_err), &test_err));
	page_source_put(spec.source);
	ok(pthread_join(thread, NULL));
	must(layer = cache_open_frozen(file, PAGE_COUNT, parent->source, &test_err));
	child = start(layer, parent->now);
	stop(parent);
	page_set_free(&changed);
	page_set_free(&doubtful);
	return child;
}

static void check(const struct member *member)
{
	ok(memcmp(member->memory.host, member->now, RAM_BYTES));
}

static void rewind_keeping(struct member *member, uint64_t keep_bytes)
{
	struct lazy_memory *memory = &member->memory;
	struct rewinder *rewinder =
		rewinder_create(memory, &memory->share->pages, keep_bytes, &test_err);
	struct rewind_totals totals;

	must(rewinder);
	ok(pagemap_find_written(memory, &member->written, &test_err));
	ok(rewinder_run(rewinder, &member->written, NULL, &totals, &test_err));
	rewinder_destroy(rewinder);
	memcpy(member->now, member->start, RAM_BYTES);
}

static void follow_generations(const struct image *image, uint64_t seed)
{
	struct member *member = start(&open_snapshot("a")->pages, image->bytes);

	for (int generation = 0; generation < 5; generation++) {
		change_at_random(member, &seed);
		member = fork_from(member);
		check(member);
		change_at_random(member, &seed);
		rewind_keeping(member, generation % 3 * 100 * PAGE_BYTES);
		check(member);
	}
	stop(member);
}

static void each_generation_starts_as_its_parent_was_and_rewinds_to_that(void **state)
{
	for (uint64_t seed = 1; seed <= 8; seed++) {
		usage_after(true);
		if (seed % 2)
			fill("a");
		follow_generations(*state, seed);
	}
}

static void a_few_changed_pages_cost_no_window_and_no_fault_even_in_a_copied_block(void **state)
{
	const struct image *image = *state;
	struct member *member;
	struct stat status;
	uint8_t *block;

	fill("a");
	member = start(&open_snapshot("a")->pages, image->bytes);
	for (uint64_t page = 0; page < PAGE_COUNT; page += WINDOW_PAGES) {
		write_pages(member, page, 1, 0xaa);
		memcpy(member->memory.host + (page + 1) * PAGE_BYTES, image_page(image, page + 1),
		       PAGE_BYTES);
	}
	member = fork_from(member);
	ok(fstat(cache_frozen_file(member->source)->fd, &status));
	assert_int_equal(status.st_blocks * S_BLKSIZE / PAGE_BYTES, PAGE_COUNT / WINDOW_PAGES + 1);
	check(member);
	assert_int_equal(pager_client_state(member->memory.client)->counters.demand_faults, 0);

	must(block = memory_map(MEMORY_PRIVATE, HUGE_PAGE_BYTES, -1, &test_err));
	ok(lazy_memory_adopt_block(&member->memory, 0, block, &test_err));
	rewind_keeping(member, 0);
	check(member);
	stop(member);
}

/* As it does for a page of zeros when it splits a huge one. */
static void a_page_that_the_kernel_has_replaced_by_its_zero_page_is_zero_in_a_child(void **state)
{
	const struct image *image = *state;
	struct member *member;
	uint64_t at = 0;
	uint8_t *block;

	fill("a");
	member = start(&open_snapshot("a")->pages, image->bytes);
	while (!memcmp(member->now + at, zero_block, PAGE_BYTES))
		at += PAGE_BYTES;
	must(at < HUGE_PAGE_BYTES);
	must(block = memory_map(MEMORY_PRIVATE, HUGE_PAGE_BYTES, -1, &test_err));
	memcpy(block, member->now, HUGE_PAGE_BYTES);
	ok(madvise(block + at, PAGE_BYTES, MADV_DONTNEED));
	ok(madvise(block + at, PAGE_BYTES, MADV_POPULATE_READ));
	memset(member->now + at, 0, PAGE_BYTES);
	ok(lazy_memory_adopt_block(&member->memory, 0, block, &test_err));
	member = fork_from(member);
	check(member);
	stop(member);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		with_sample(each_generation_starts_as_its_parent_was_and_rewinds_to_that),
		with_sample(a_few_changed_pages_cost_no_window_and_no_fault_even_in_a_copied_block),
		with_sample(
			a_page_that_the_kernel_has_replaced_by_its_zero_page_is_zero_in_a_child),
	};

	return cmocka_run_group_tests(tests, enter_scratch, leave_scratch);
}
