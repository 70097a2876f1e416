/* Caches that are filled ahead, which the kernel maps by itself. */
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "restore/tracking/capture.h"
#include "restore/tracking/pagemap.h"
#include "restore/tracking/write-protect.h"
#include "tests/unit/clones.h"

static uint64_t bytes_mapped_huge(const struct clone *clone)
{
	FILE *maps = fopen("/proc/self/smaps", "re");
	uint64_t size_bytes = 0;
	bool inside = false;
	char line[512], *end;

	while (fgets(line, sizeof(line), maps)) {
		uint64_t start = strtoull(line, &end, 16);

		if (*end == '-')
			inside = start - (uintptr_t)clone->memory.host < clone->memory.size_bytes;
		else if (inside && !strncmp(line, "ShmemPmdMapped:", strlen("ShmemPmdMapped:")))
			size_bytes += strtoull(strchr(line, ':') + 1, NULL, 10) * KIB;
	}
	fclose(maps);
	return size_bytes;
}

static bool is_found(const char *path)
{
	struct snapshot *snapshot = open_snapshot(path);
	struct share *share;
	bool found;

	ok(share_find(&snapshot->pages, &share, &test_err));
	found = share;
	share_put(share);
	snapshot_close(snapshot);
	return found;
}

/* Returns how much of it was mapped huge. */
static uint64_t read_without_faults(const char *path, const struct image *image)
{
	struct clone clone = { .kind = CLONE_PLAIN };
	uint64_t huge_bytes;

	clone_start(&clone, path);
	ok(memcmp(clone.memory.host, image->bytes, clone.memory.size_bytes));
	assert_int_equal(clone.counters->demand_faults, 0);
	huge_bytes = bytes_mapped_huge(&clone);
	memset(clone.memory.host, 0xaa, clone.memory.size_bytes);
	assert_int_equal(clone.counters->demand_faults, 0);
	clone_stop(&clone);
	return huge_bytes;
}

static void a_filled_cache_is_mapped_huge_with_no_fault_and_zero_blocks_take_no_room(void **state)
{
	struct image *image = *state;

	memset(image_page(image, 1024), 0, HUGE_PAGE_BYTES);
	write_snapshot("a", &(struct snapshot_spec){ .pages = &image->pages });
	read_through("a", image);
	assert_false(is_found("a"));
	assert_int_equal(fill("a").huge_bytes, 3 * HUGE_PAGE_BYTES);
	for (int round = 0; round < 2; round++)
		assert_int_equal(read_without_faults("a", image), 3 * HUGE_PAGE_BYTES);
	assert_int_equal(usage_after(false).used_bytes, 3 * HUGE_PAGE_BYTES + PAGE_BYTES);
	assert_false(is_found("b"));
	assert_int_equal(usage_after(false).snapshots, 1);
}

static void a_host_with_no_huge_pages_maps_small_ones(void **state)
{
	ok(prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0));
	assert_int_equal(fill("a").huge_bytes, 0);
	assert_int_equal(read_without_faults("a", *state), 0);
	ok(prctl(PR_SET_THP_DISABLE, 0, 0, 0, 0));
}

static bool is_all_huge(const struct share *share)
{
	struct cache_summary *summary = cache_summarize(share->layers->cache, &test_err);
	bool huge = summary->huge == mask_below(window_count(PAGE_COUNT));

	free(summary);
	return huge;
}

static void blocks_that_clones_complete_become_huge_under_them(void **state)
{
	const struct image *image = *state;
	struct clone clone = { 0 };
	struct share *share;

	clone_start(&clone, "a");
	share = clone.memory.share;
	ok(memcmp(clone.memory.host, image->bytes, RAM_BYTES));
	ok(share_start_collapsing(share, &test_err));
	wait_until(is_all_huge(share));
	ok(memcmp(clone.memory.host, image->bytes, RAM_BYTES));
	clone_stop(&clone);

	clone_start(&clone, "a");
	ok(memcmp(clone.memory.host, image->bytes, RAM_BYTES));
	assert_int_equal(bytes_mapped_huge(&clone), RAM_BYTES);
	clone_stop(&clone);
}

static void bad_and_damaged_pages_stay_poisoned(void **state)
{
	struct image *image = *state;
	struct clone clone = { .kind = CLONE_PLAIN };
	struct page_set bad;
	uint64_t damaged;

	ok(page_set_init(&bad, PAGE_COUNT, &test_err));
	page_set_add_range(&bad, 700, 701);
	write_snapshot("a", &(struct snapshot_spec){ .pages = &image->pages, .bad = &bad });
	flip_bit("a", find_block("a", 1600, &damaged), 0);
	page_set_add(&bad, page_window(1600), damaged);
	assert_int_equal(fill("a").damaged_pages, mask_count(damaged));
	clone_start(&clone, "a");
	for (uint64_t page = 0; page < PAGE_COUNT; page++) {
		if (page_set_has(&bad, page))
			assert_int_not_equal(signal_from_touching(clone_page(&clone, page)), 0);
		else
			ok(memcmp(clone_page(&clone, page), image_page(image, page), PAGE_BYTES));
	}
	assert_int_equal(bytes_mapped_huge(&clone), 2 * HUGE_PAGE_BYTES);
	clone_stop(&clone);
	page_set_free(&bad);
}

struct neighbour {
	const struct clone *clone;
	atomic_bool stop;
};

/* Each of its faults maps the pages around it, or the whole block. */
static void *fault_on_first_pages(void *argument)
{
	struct neighbour *neighbour = argument;

	for (uint64_t page = 0; !neighbour->stop; page = (page + HUGE_PAGE_PAGES) % PAGE_COUNT)
		(void)*(volatile uint8_t *)clone_page(neighbour->clone, page);
	return NULL;
}

static void discarded_pages_are_zero_even_while_their_neighbours_fault(void **state)
{
	const struct image *image = *state;
	static const uint8_t zeros[HUGE_PAGE_BYTES];

	fill("a");
	for (uint64_t round = 0; round < 200; round++) {
		struct clone clone = { .kind = CLONE_PLAIN, .without_events = round % 2 };
		struct neighbour neighbour = { .clone = &clone };
		uint64_t end = 2 + round * 2;
		pthread_t thread;

		clone_start(&clone, "a");
		ok(pthread_create(&thread, NULL, fault_on_first_pages, &neighbour));
		for (uint64_t page = 0; page < PAGE_COUNT; page += HUGE_PAGE_PAGES)
			ok(lazy_memory_discard(&clone.memory, page + 1, page + end, &test_err));
		neighbour.stop = true;
		ok(pthread_join(thread, NULL));
		for (uint64_t page = 0; page < PAGE_COUNT; page += HUGE_PAGE_PAGES) {
			ok(memcmp(clone_page(&clone, page + end), image_page(image, page + end),
				  PAGE_BYTES));
			ok(memcmp(clone_page(&clone, page + 1), zeros, (end - 1) * PAGE_BYTES));
		}
		clone_stop(&clone);
	}
}

static void the_pages_that_a_clone_does_not_share_are_those_that_it_wrote(void **state)
{
	struct clone clone = { .kind = CLONE_PLAIN };
	struct page_set found;

	fill("a");
	clone_start(&clone, "a");
	ok(madvise(clone.memory.host, RAM_BYTES, MADV_POPULATE_READ));
	*clone_page(&clone, 70) = *clone_page(&clone, 1050) = 1;
	ok(page_set_init(&found, PAGE_COUNT, &test_err));
	ok(pagemap_find_present(&clone.memory, &found, &test_err));
	for (uint64_t page = 0; page < PAGE_COUNT; page++)
		assert_int_equal(page_set_has(&found, page), page == 70 || page == 1050);
	page_set_free(&found);
	clone_stop(&clone);
}

static bool die_part_way(void *context, uint64_t done, uint64_t total)
{
	if (done >= *(uint64_t *)context)
		raise(SIGKILL);
	return true;
}

static void a_fill_that_is_killed_is_not_used_and_the_next_goes_on_from_it(void **state)
{
	for (uint64_t at_bytes = 1; at_bytes < RAM_BYTES; at_bytes += HUGE_PAGE_BYTES) {
		struct progress progress = { die_part_way, &at_bytes };
		pid_t child = fork();
		int status;

		if (!child)
			_exit(share_fill(&open_snapshot("a")->pages, &progress,
					 &(struct fill_totals){ 0 }, &test_err));
		assert_int_equal(waitpid(child, &status, 0), child);
		assert_true(WIFSIGNALED(status) && !is_found("a"));
		assert_int_equal(fill("a").huge_bytes, RAM_BYTES);
		read_without_faults("a", *state);
		usage_after(true);
	}
}

static void a_fill_that_cannot_fit_is_refused(void **state)
{
	struct snapshot *snapshot = open_snapshot("b");
	struct clone holder = { .kind = CLONE_PLAIN };
	struct fill_totals totals;

	fill("a");
	ok(setenv("THAW_SHARE_LIMIT", "7M", true));
	assert_int_equal(share_fill(&snapshot->pages, NULL, &totals, &test_err), -1);
	assert_error_says("needs 8 MiB");
	clone_start(&holder, "a");
	ok(setenv("THAW_SHARE_LIMIT", "12M", true));
	assert_int_equal(share_fill(&snapshot->pages, NULL, &totals, &test_err), -1);
	assert_error_says("raise THAW_SHARE_LIMIT");
	assert_false(is_found("b"));
	clone_stop(&holder);
	snapshot_close(snapshot);
}

/* Writes a diff in which one page of every so many has changed, and some have become zero. */
static void write_diff(const char *path, const char *parent_path, struct image *image,
		       uint64_t first_page, uint64_t step)
{
	uint64_t page_count = image->pages.page_count;
	struct snapshot *parent = open_snapshot(parent_path);
	struct snapshot_spec spec = { 0 };
	struct page_set changed, none;
	struct capture_spec capture = { image->bytes, page_count, .bad = &none, .changed = &changed,
					.present = &changed };

	ok(page_set_init(&changed, page_count, &test_err));
	ok(page_set_init(&none, page_count, &test_err));
	for (uint64_t page = first_page; page < page_count; page += step) {
		memset(image_page(image, page), page % 3 ? *path : 0, PAGE_BYTES);
		page_set_add_range(&changed, page, page + 1);
	}
	must(spec.pages = capture_open(&capture, &test_err));
	ok(snapshot_make_link(snapshot_as_parent(parent), path, &spec.parent_link, &test_err));
	write_snapshot(path, &spec);
	page_source_put(spec.pages);
	buffer_free(&spec.parent_link);
	page_set_free(&changed);
	page_set_free(&none);
	snapshot_close(parent);
}

static void diffs_share_the_cache_of_their_parent(void **state)
{
	struct image *image = *state;
	struct clone clone = { .kind = CLONE_PLAIN };

	fill("a");
	write_diff("1", "a", image, 6, 1000);
	write_diff("2", "1", image, 7, 700);
	for (int filled = 0; filled < 2; filled++) {
		clone_start(&clone, "2");
		ok(memcmp(clone.memory.host, image->bytes, RAM_BYTES));
		assert_int_equal(clone.counters->pages_copied, filled ? 2 : 4);
		assert_int_equal(usage_after(false).snapshots, 1 + filled);
		clone_stop(&clone);
		fill("1");
	}
	fill("2");
	read_without_faults("2", image);
	assert_int_equal(usage_after(false).used_bytes,
			 RAM_BYTES + 6 * WINDOW_BYTES + 3 * PAGE_BYTES);

	usage_after(true);
	for (int round = 0; round < 2; round++)
		read_through("2", image);
}

static void memory_in_more_pieces_than_there_are_extents_is_still_right(void **state)
{
	struct image *image = image_create((MAX_EXTENTS + 100) * WINDOW_PAGES + 5, 1);
	struct clone clone = { .kind = CLONE_PLAIN };
	uint64_t size_bytes = image->pages.page_count * PAGE_BYTES;

	write_snapshot("a", &(struct snapshot_spec){ .pages = &image->pages,
						     .compression = COMPRESSION_NONE });
	write_diff("1", "a", image, 1, 2 * WINDOW_PAGES);
	fill("1");
	clone_start(&clone, "1");
	assert_int_equal(clone.memory.share->extents.count, MAX_EXTENTS);
	ok(memcmp(clone.memory.host, image->bytes, size_bytes));
	clone_stop(&clone);
	image_free(image);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		with_sample(
			a_filled_cache_is_mapped_huge_with_no_fault_and_zero_blocks_take_no_room),
		with_sample(a_host_with_no_huge_pages_maps_small_ones),
		with_sample(blocks_that_clones_complete_become_huge_under_them),
		with_sample(bad_and_damaged_pages_stay_poisoned),
		with_sample(discarded_pages_are_zero_even_while_their_neighbours_fault),
		with_sample(the_pages_that_a_clone_does_not_share_are_those_that_it_wrote),
		with_sample(a_fill_that_is_killed_is_not_used_and_the_next_goes_on_from_it),
		with_sample(a_fill_that_cannot_fit_is_refused),
		with_sample(diffs_share_the_cache_of_their_parent),
		with_sample(memory_in_more_pieces_than_there_are_extents_is_still_right),
	};

	limit_time(300);
	return cmocka_run_group_tests(tests, enter_scratch, leave_scratch);
}
