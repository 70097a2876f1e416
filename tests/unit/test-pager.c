/* The pager, on a real userfaultfd. */
#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include "restore/pager/plan.h"
#include "restore/tracking/capture.h"
#include "tests/unit/paged.h"

#define PAGE_COUNT 4000

struct toucher {
	pthread_t thread;
	const struct paged *paged;
	const struct image *image;
	uint64_t seed;
	unsigned int wrong;
};

static void *touch_at_random(void *argument)
{
	struct toucher *toucher = argument;

	for (int i = 0; i < 1500; i++) {
		uint64_t page = random_below(&toucher->seed, PAGE_COUNT);

		toucher->wrong += !!memcmp(paged_page(toucher->paged, page),
					   image_page(toucher->image, page), PAGE_BYTES);
	}
	return NULL;
}

static void threads_that_race_with_prefetch_read_the_right_bytes(void **state)
{
	for (uint64_t seed = 1; seed <= 9; seed++) {
		struct image *image = image_create(PAGE_COUNT, seed);
		struct paged paged = { .config.prefetch = seed % 3,
				       .hot = hot_set_of_range(500, 3000, PAGE_COUNT) };
		struct snapshot_spec spec = { .pages = &image->pages,
					      .hot = paged.hot,
					      .compression = seed % 4 };
		uint64_t data_pages = write_snapshot("a", &spec).data_pages;
		struct snapshot *snapshot = open_snapshot("a");
		struct toucher touchers[4];

		paged_start(&paged, &snapshot->pages);
		for (size_t i = 0; i < ARRAY_SIZE(touchers); i++) {
			touchers[i] = (struct toucher){ .paged = &paged,
							.image = image,
							.seed = seed << 8 | i };
			ok(pthread_create(&touchers[i].thread, NULL, touch_at_random,
					  &touchers[i]));
		}
		for (size_t i = 0; i < ARRAY_SIZE(touchers); i++) {
			pthread_join(touchers[i].thread, NULL);
			assert_int_equal(touchers[i].wrong, 0);
		}
		assert_pages_match(&paged, image, 0, PAGE_COUNT);
		wait_until(paged_counters(&paged)->pages_copied == data_pages);
		assert_int_equal(paged.failed_calls, 0);
		paged_stop(&paged);
		snapshot_close(snapshot);
		image_free(image);
	}
}

static void the_hot_set_arrives_unasked_and_nothing_else_does(void **state)
{
	struct image *image = image_create(PAGE_COUNT, 4);
	struct paged paged = { .hot = hot_set_of_range(1000, 2000, PAGE_COUNT) };

	paged_start(&paged, &image->pages);
	wait_until(pager_client_state(paged.client)->hot_loaded_ns);
	assert_int_equal(paged_counters(&paged)->pages_prefetched, 1000);
	assert_false(is_resident(paged_page(&paged, 999)));
	assert_false(is_resident(paged_page(&paged, 2000)));
	assert_pages_match(&paged, image, 1000, 2000);
	assert_int_equal(paged_counters(&paged)->demand_faults, 0);
	paged_stop(&paged);
	image_free(image);
}

static void a_fault_brings_its_neighbourhood(void **state)
{
	struct image *image = image_create(PAGE_COUNT, 4);
	struct paged paged = { .config.prefetch = PREFETCH_NONE };

	paged_start(&paged, &image->pages);
	assert_pages_match(&paged, image, 650, 651);
	assert_pages_match(&paged, image, 640, 704);
	assert_int_equal(paged_counters(&paged)->demand_faults, 1);
	assert_int_equal(paged_counters(&paged)->pages_prefetched, 0);
	assert_true(latency_percentile_ns(&paged_counters(&paged)->latency, 50) > 0);
	wait_until(is_resident(paged_page(&paged, 512)) && is_resident(paged_page(&paged, 1023)));
	paged_stop(&paged);
	image_free(image);
}

/* Every other page of the hot set was named by a trace, unless the file was written without it. */
static void no_block_is_read_twice_whoever_wants_it(void **state)
{
	struct image *image = image_create(PAGE_COUNT, 0);

	for (int round = 0; round < 20; round++) {
		struct paged paged = { .hot = hot_set_of_range(10, PAGE_COUNT / 2, PAGE_COUNT) };
		struct snapshot_spec spec = { .pages = &image->pages,
					      .compression = COMPRESSION_NONE };
		struct snapshot *snapshot;

		for (size_t i = 0; i < paged.hot.batch_count; i++)
			paged.hot.batches[i].touched &= 0x5555555555555555;
		if (round % 2)
			spec.hot = paged.hot;
		write_snapshot("a", &spec);
		snapshot = open_snapshot("a");
		paged_start(&paged, &snapshot->pages);
		assert_pages_match(&paged, image, 0, PAGE_COUNT);
		wait_until(pager_client_state(paged.client)->hot_loaded_ns);
		/* Each thread reads the index for itself, which is less than any block. */
		assert_in_range(pager_bytes_read(paged.pager) - PAGE_COUNT * PAGE_BYTES, 0,
				15 * PAGE_BYTES);
		paged_stop(&paged);
		snapshot_close(snapshot);
	}
	image_free(image);
}

static void named_pages_come_before_their_neighbours(void **state)
{
	struct hot_set hot = hot_set_of_range(0, 2 * WINDOW_PAGES, PAGE_COUNT);
	const struct job expected[] = {
		{ JOB_HINT, 0, 1, WHOLE_WINDOW, 0 },
		{ JOB_HOT, 0, 1, 1, 0 },
		{ JOB_HOT, 1, 1, 2, 0 },
		{ JOB_NEAR, 0, 1, ~UINT64_C(1), 0 },
		{ JOB_NEAR, 1, 1, ~UINT64_C(2), 0 },
	};
	struct plan plan;

	hot.batches[0].touched = 1;
	hot.batches[1].touched = 2;
	plan_init(&plan, &hot, PAGE_COUNT, NULL);
	for (size_t i = 0; i < ARRAY_SIZE(expected); i++) {
		struct job job = plan_take_job(&plan);

		assert_true(job.kind == expected[i].kind && job.window == expected[i].window &&
			    job.mask == expected[i].mask);
	}
	assert_false(plan_has_job(&plan));
	hot_set_free(&hot);
}

static void neighbours_that_are_held_back_come_once_the_named_pages_prove_too_few(void **state)
{
	const uint64_t windows = 20, end_page = windows * WINDOW_PAGES;
	struct image *image = image_create(PAGE_COUNT, 0);
	struct paged paged = { .hot = hot_set_of_range(0, end_page, PAGE_COUNT),
			       .config.is_thrifty = true };

	for (size_t i = 0; i < windows; i++)
		paged.hot.batches[i].touched = 1;
	paged_start(&paged, &image->pages);
	pager_wait_for_hot_set(paged.client);
	for (uint64_t window = 0; window < 15; window++)
		assert_pages_match(&paged, image, window * WINDOW_PAGES + 1,
				   window * WINDOW_PAGES + 2);
	pager_wait_for_hot_set(paged.client);
	assert_int_equal(paged_counters(&paged)->pages_prefetched, windows);
	assert_pages_match(&paged, image, 15 * WINDOW_PAGES + 1, 15 * WINDOW_PAGES + 2);
	pager_wait_for_hot_set(paged.client);
	assert_true(is_resident(paged_page(&paged, end_page - 1)));
	assert_int_equal(paged_counters(&paged)->demand_faults, 16);
	paged_stop(&paged);
	image_free(image);
}

static void a_toucher_that_catches_the_prefetch_waits_for_it_to_gain_a_lead(void **state)
{
	struct hot_set hot = hot_set_of_range(0, PAGE_COUNT, PAGE_COUNT);
	unsigned int jobs = 0;
	struct plan plan;

	plan_init(&plan, &hot, PAGE_COUNT, NULL);
	assert_false(plan_note_catch(&plan, hot.batch_count - 1));
	assert_true(plan_note_catch(&plan, 0));
	while (!plan_has_lead(&plan)) {
		struct job job = plan_take_job(&plan);

		plan_job_done(&plan, &job);
		jobs += job.kind == JOB_HOT;
	}
	assert_int_equal(jobs, 16);
	assert_true(plan_note_catch(&plan, 16));
	assert_int_equal(plan.lead_at, 16 + 32);
	hot_set_free(&hot);
}

static void a_fault_is_served_while_every_prefetch_is_stuck(void **state)
{
	struct image *image = image_create(PAGE_COUNT, 0);
	struct paged paged = { .hot = hot_set_of_range(0, 2048, PAGE_COUNT) };

	image->stall_below = 8;
	paged_start(&paged, &image->pages);
	wait_until(image->stalled == MIN(usable_cpus(), 7));
	assert_pages_match(&paged, image, 3000, 3500);
	assert_pages_match(&paged, image, 640, 641); /* has caught a prefetch that gains no lead */
	assert_int_equal(paged_counters(&paged)->pages_prefetched, 0);
	image->stall_below = 0;
	paged_stop(&paged);
	image_free(image);
}

/* The shared zero page is the only kind here that a process does not have to itself. */
static bool has_memory_of_its_own(const void *page)
{
	int fd = open("/proc/self/pagemap", O_RDONLY);
	uint64_t entry = 0;

	assert_int_equal(
		pread(fd, &entry, sizeof(entry), (uintptr_t)page / PAGE_BYTES * sizeof(entry)),
		sizeof(entry));
	close(fd);
	return entry >> 56 & 1;
}

static void a_zero_page_gets_memory_only_if_it_is_expected_to_be_written(void **state)
{
	struct image *image = image_create(WINDOW_PAGES, 0);
	struct paged paged = { .hot = hot_set_of_range(0, 2, WINDOW_PAGES) };

	memset(image->bytes, 0, 2 * PAGE_BYTES);
	paged.hot.batches[0].written = page_bit(1);
	paged_start(&paged, &image->pages);
	wait_until(pager_client_state(paged.client)->hot_loaded_ns);
	assert_true(is_resident(paged_page(&paged, 0)));
	assert_false(has_memory_of_its_own(paged_page(&paged, 0)));
	assert_true(has_memory_of_its_own(paged_page(&paged, 1)));
	assert_int_equal(paged_counters(&paged)->pages_zeroed, 2);
	assert_pages_match(&paged, image, 0, 2);
	paged_stop(&paged);
	image_free(image);
}

static void a_run_goes_on_past_a_page_that_is_there_and_across_mappings(void **state)
{
	struct image *image = image_create(WINDOW_PAGES, 0);
	struct paged paged = { .config.prefetch = PREFETCH_NONE };

	paged_map(&paged, WINDOW_PAGES);
	assert_int_equal(uffd_fill(&paged.uffd, UFFD_FILL_ZERO, (uintptr_t)paged_page(&paged, 5),
				   PAGE_BYTES, NULL),
			 PAGE_BYTES);
	paged_start(&paged, &image->pages);
	assert_pages_match(&paged, image, 0, 5);
	assert_pages_match(&paged, image, 6, WINDOW_PAGES);
	assert_int_equal(*paged_page(&paged, 5), 0);
	assert_int_equal(paged_counters(&paged)->pages_copied, WINDOW_PAGES - 1);
	paged_stop(&paged);

	paged = (struct paged){ .config.prefetch = PREFETCH_NONE };
	paged_map(&paged, WINDOW_PAGES);
	ok(mprotect(paged_page(&paged, 20), PAGE_BYTES, PROT_READ));
	paged_start(&paged, &image->pages);
	assert_pages_match(&paged, image, 0, WINDOW_PAGES);
	assert_int_equal(paged_counters(&paged)->demand_faults, 1);
	paged_stop(&paged);
	image_free(image);
}

static void regions_may_cut_windows_and_come_in_any_order(void **state)
{
	struct image *image = image_create(300, 0);
	struct paged paged = { .config.prefetch = PREFETCH_ALL };
	struct region regions[2];

	paged_map(&paged, 300);
	regions[0] = (struct region){ .host_addr = (uintptr_t)paged.memory,
				      .first_page = 100,
				      .page_count = 200 };
	regions[1] = (struct region){ .host_addr = (uintptr_t)paged_page(&paged, 200),
				      .page_count = 100 };
	paged.regions = regions;
	paged.region_count = 2;
	paged_start(&paged, &image->pages);
	ok(memcmp(paged.memory, image_page(image, 100), 200 * PAGE_BYTES));
	ok(memcmp(paged_page(&paged, 200), image->bytes, 100 * PAGE_BYTES));

	regions[0].page_count++;
	assert_null(pager_attach(paged.pager, &paged.uffd, regions, 2, &paged.config, &test_err));
	assert_error_says("does not fit");
	paged_stop(&paged);
	image_free(image);
}

static void recording_lists_each_first_touch_in_order_and_loads_nothing_more(void **state)
{
	struct image *image = image_create(PAGE_COUNT, 0);
	struct paged paged = { .config.record = true, .hot = hot_set_of_range(0, 100, PAGE_COUNT) };
	struct trace trace = { 0 };

	paged_start(&paged, &image->pages);
	assert_pages_match(&paged, image, 9, 10);
	*(volatile uint8_t *)paged_page(&paged, 3000) = 1;
	assert_pages_match(&paged, image, 8, 10);
	ok(space_state_copy_trace(pager_client_state(paged.client), &trace, NULL, &test_err));
	assert_int_equal(trace_length(&trace), 3);
	assert_true(trace_entry(&trace, 0)->page == 9 && !trace_entry(&trace, 0)->written);
	assert_true(trace_entry(&trace, 1)->page == 3000 && trace_entry(&trace, 1)->written);
	assert_true(trace_entry(&trace, 2)->page == 8 && !trace_entry(&trace, 2)->written);
	assert_int_equal(paged_counters(&paged)->pages_copied, 3);
	trace_free(&trace);
	paged_stop(&paged);
	image_free(image);
}

/* Pages 70 and 2000 are marked bad, and the block of pages 1024 to 1039 is damaged. */
static struct snapshot *snapshot_with_bad_pages(struct image *image)
{
	struct page_set bad;
	struct snapshot_spec spec = { .pages = &image->pages, .bad = &bad };

	memset(image_page(image, 3000), 0, 500 * PAGE_BYTES);
	ok(page_set_init(&bad, PAGE_COUNT, &test_err));
	page_set_add(&bad, page_window(70), page_bit(70));
	page_set_add(&bad, page_window(2000), page_bit(2000));
	write_snapshot("a", &spec);
	page_set_free(&bad);
	flip_bit("a", find_block("a", 1024, NULL) + 20, 0);
	return open_snapshot("a");
}

static void check_bad_pages(enum prefetch prefetch, bool without_poison)
{
	struct paged paged = { .config.prefetch = prefetch, .without_poison = without_poison };
	struct image *image = image_create(PAGE_COUNT, 0);
	struct snapshot *snapshot = snapshot_with_bad_pages(image);

	paged_start(&paged, &snapshot->pages);
	snapshot_close(snapshot);
	if (prefetch == PREFETCH_ALL) {
		ok(pager_wait_until_loaded(paged.client, &test_err));
		pager_release_source(paged.pager);
	}
	for (int round = 0; round < 2; round++) {
		assert_page_is_poisoned(&paged, 70);
		assert_page_is_poisoned(&paged, 1030);
		assert_page_is_poisoned(&paged, 2000);
	}
	assert_pages_match(&paged, image, 0, 70);
	assert_pages_match(&paged, image, 71, 1024);
	assert_pages_match(&paged, image, 1040, 2000);
	assert_pages_match(&paged, image, 2001, PAGE_COUNT);
	assert_int_equal(paged_counters(&paged)->pages_poisoned, 18);
	assert_int_equal(paged.damaged_calls, 1);
	paged_stop(&paged);
	image_free(image);
}

static void bad_and_damaged_pages_are_poisoned_and_their_neighbours_are_not(void **state)
{
	check_bad_pages(PREFETCH_HOT, false);
	check_bad_pages(PREFETCH_ALL, false);
}

static void without_the_poison_ioctl_a_fence_says_which_page_was_hit(void **state)
{
	check_bad_pages(PREFETCH_HOT, true);
	check_bad_pages(PREFETCH_ALL, true);
}

static void once_all_is_loaded_neither_source_nor_pager_is_needed(void **state)
{
	struct image *image = image_create(PAGE_COUNT, 6);
	struct paged paged = { .config.prefetch = PREFETCH_ALL };

	paged_start(&paged, &image->pages);
	ok(pager_wait_until_loaded(paged.client, &test_err));
	assert_int_equal(paged.loaded_calls, 1);
	pager_release_source(paged.pager);
	wait_until(image->pages.references == 1);
	pager_detach(paged.client);
	paged.client = NULL;
	assert_pages_match(&paged, image, 0, PAGE_COUNT);
	paged_stop(&paged);
	image_free(image);
}

static void zero_pages_go_in_over_the_markers_of_an_owner_that_tracks_writes(void **state)
{
	struct image *image = image_create(PAGE_COUNT, 6);
	struct paged paged = { .page_count = PAGE_COUNT };

	must(paged.memory = sparse_allocate(PAGE_COUNT * PAGE_BYTES, &test_err));
	ok(uffd_open(&paged.uffd, UFFD_FEATURE_PAGEFAULT_FLAG_WP | UFFD_FEATURE_WP_UNPOPULATED,
		     &test_err));
	ok(uffd_register(&paged.uffd, paged.memory, PAGE_COUNT * PAGE_BYTES, &test_err));
	ok(uffd_protect(&paged.uffd, paged.memory, PAGE_COUNT * PAGE_BYTES, true, &test_err));
	paged_start(&paged, &image->pages);
	assert_pages_match(&paged, image, 0, PAGE_COUNT);
	assert_true(paged_counters(&paged)->pages_zeroed);
	paged_stop(&paged);
	image_free(image);
}

static void an_outage_is_waited_out_and_poisons_nothing(void **state)
{
	struct image *image = image_create(PAGE_COUNT, 0);
	struct paged paged = { .config.prefetch = PREFETCH_NONE };

	paged_start(&paged, &image->pages);
	image->outage = 5;
	assert_pages_match(&paged, image, 0, 100);
	assert_true(image->outage <= 0);
	assert_int_equal(paged_counters(&paged)->pages_poisoned, 0);
	assert_int_equal(paged.failed_calls, 0);
	paged_stop(&paged);
	image_free(image);
}

static void a_source_that_is_gone_is_reported_once_and_gives_no_zeros(void **state)
{
	struct image *image = image_create(PAGE_COUNT, 0);
	struct paged paged = { .config.prefetch = PREFETCH_ALL };

	image->outage = INT32_MAX;
	image->outage_code = ENODATA;
	paged_start(&paged, &image->pages);
	assert_int_equal(pager_wait_until_loaded(paged.client, &test_err), -1);
	assert_error_says("the storage is away");
	assert_int_equal(paged.failed_calls, 1);
	assert_int_equal(paged.loaded_calls, 0);
	assert_page_is_poisoned(&paged, 0);
	paged_stop(&paged);
	image_free(image);
}

static struct capture_spec spec_of(const struct paged *paged, struct page_source *backing)
{
	return (struct capture_spec){ .memory = paged->memory,
				      .page_count = paged->page_count,
				      .backing = backing,
				      .bad = &paged->bad };
}

static void a_capture_has_writes_unloaded_pages_and_bad_pages_and_loads_nothing(void **state)
{
	for (int without_poison = 0; without_poison < 2; without_poison++) {
		struct paged paged = { .config.record = true, .without_poison = without_poison };
		struct image *image = image_create(PAGE_COUNT, 0);
		struct snapshot *snapshot = snapshot_with_bad_pages(image);
		struct page_source *capture;
		struct capture_spec spec;
		struct trace trace = { 0 };

		paged_start(&paged, &snapshot->pages);
		assert_page_is_poisoned(&paged, 70);
		assert_pages_match(&paged, image, 5, 6);
		memset(paged_page(&paged, 6), 0, PAGE_BYTES);
		memset(image_page(image, 6), 0, PAGE_BYTES);
		*paged_page(&paged, 3100) = *image_page(image, 3100) = 42;

		spec = spec_of(&paged, &snapshot->pages);
		must(capture = capture_open(&spec, &test_err));
		assert_int_equal(compare_pages(capture, image), 18);
		assert_int_equal(paged_counters(&paged)->pages_copied, 2);

		ok(space_state_copy_trace(pager_client_state(paged.client), &trace, NULL,
					  &test_err));
		ok(capture_mark_writes(&spec, NULL, &trace, &test_err));
		assert_int_equal(trace_length(&trace), 4);
		for (size_t i = 0; i < 4; i++)
			assert_int_equal(trace_entry(&trace, i)->written, i >= 2);

		trace_free(&trace);
		page_source_put(capture);
		paged_stop(&paged);
		snapshot_close(snapshot);
		image_free(image);
	}
}

static void a_capture_is_right_while_the_pager_is_still_filling(void **state)
{
	for (uint64_t seed = 1; seed <= 5; seed++) {
		struct paged paged = { .config.prefetch = PREFETCH_ALL };
		struct image *image = image_create(PAGE_COUNT, seed);
		struct page_source *capture;
		struct capture_spec spec;

		paged_start(&paged, &image->pages);
		spec = spec_of(&paged, &image->pages);
		must(capture = capture_open(&spec, &test_err));
		assert_int_equal(compare_pages(capture, image), 0);
		assert_int_equal(paged_counters(&paged)->demand_faults, 0);
		page_source_put(capture);
		paged_stop(&paged);
		image_free(image);
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(threads_that_race_with_prefetch_read_the_right_bytes),
		cmocka_unit_test(the_hot_set_arrives_unasked_and_nothing_else_does),
		cmocka_unit_test(a_fault_brings_its_neighbourhood),
		cmocka_unit_test(no_block_is_read_twice_whoever_wants_it),
		cmocka_unit_test(named_pages_come_before_their_neighbours),
		cmocka_unit_test(
			neighbours_that_are_held_back_come_once_the_named_pages_prove_too_few),
		cmocka_unit_test(a_toucher_that_catches_the_prefetch_waits_for_it_to_gain_a_lead),
		cmocka_unit_test(a_fault_is_served_while_every_prefetch_is_stuck),
		cmocka_unit_test(a_zero_page_gets_memory_only_if_it_is_expected_to_be_written),
		cmocka_unit_test(a_run_goes_on_past_a_page_that_is_there_and_across_mappings),
		cmocka_unit_test(regions_may_cut_windows_and_come_in_any_order),
		cmocka_unit_test(recording_lists_each_first_touch_in_order_and_loads_nothing_more),
		cmocka_unit_test(bad_and_damaged_pages_are_poisoned_and_their_neighbours_are_not),
		cmocka_unit_test(without_the_poison_ioctl_a_fence_says_which_page_was_hit),
		cmocka_unit_test(once_all_is_loaded_neither_source_nor_pager_is_needed),
		cmocka_unit_test(zero_pages_go_in_over_the_markers_of_an_owner_that_tracks_writes),
		cmocka_unit_test(an_outage_is_waited_out_and_poisons_nothing),
		cmocka_unit_test(a_source_that_is_gone_is_reported_once_and_gives_no_zeros),
		cmocka_unit_test(
			a_capture_has_writes_unloaded_pages_and_bad_pages_and_loads_nothing),
		cmocka_unit_test(a_capture_is_right_while_the_pager_is_still_filling),
	};

	limit_time(300); /* a fault that nobody serves would wait for ever */
	return cmocka_run_group_tests(tests, enter_scratch, leave_scratch);
}
