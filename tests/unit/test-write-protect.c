/* Write protection, on memory of this process. */
#include <sys/mman.h>

#include "restore/tracking/live.h"
#include "restore/tracking/pagemap.h"
#include "restore/tracking/write-protect.h"
#include "tests/unit/support.h"

#define PAGE_COUNT (3 * LIVE_BUFFER_BYTES / PAGE_BYTES)

struct watched {
	struct image *image;
	struct hot_set hot;
	struct pager *pager;
	struct lazy_memory memory;
	struct page_set bad, written;
	_Atomic uint64_t scribbled_pages;
};

static int set_up(void **state)
{
	static struct watched watched;

	watched = (struct watched){ .image = image_create(PAGE_COUNT, 0) };
	must(watched.pager = pager_create(&watched.image->pages, &watched.hot, &test_err));
	ok(lazy_memory_start(&watched.memory, watched.pager, MEMORY_PRIVATE, NULL,
			     UFFD_WRITE_FEATURES | UFFD_FEATURE_WP_ASYNC,
			     (struct client_config){ .prefetch = PREFETCH_NONE }, &test_err));
	ok(page_set_init(&watched.written, PAGE_COUNT, &test_err));
	watched.bad = space_state_pages(pager_client_state(watched.memory.client), SET_BAD);
	*state = &watched;
	return 0;
}

static int tear_down(void **state)
{
	struct watched *watched = *state;

	lazy_memory_free(&watched->memory);
	pager_destroy(watched->pager);
	image_free(watched->image);
	page_set_free(&watched->written);
	return 0;
}

static void exactly_the_written_pages_are_found_while_others_load(void **state)
{
	struct watched *watched = *state;
	uint64_t seed = 1;

	if (!write_protect_is_asynchronous(&watched->memory)) {
		assert_int_equal(
			pagemap_take_written(&watched->memory, &watched->written, &test_err), -1);
		return;
	}
	for (int round = 0; round < 3; round++) {
		struct page_set expected;

		ok(page_set_init(&expected, PAGE_COUNT, &test_err));
		/* More runs than one scan returns. */
		for (int i = 0; i < 2000; i++) {
			uint64_t page = random_below(&seed, PAGE_COUNT),
				 other = random_below(&seed, PAGE_COUNT);

			watched->memory.host[page * PAGE_BYTES] =
				watched->memory.host[other * PAGE_BYTES];
			page_set_add_range(&expected, page, page + 1);
		}
		ok(pagemap_take_written(&watched->memory, &watched->written, &test_err));
		for (uint64_t window = 0; window < expected.window_count; window++)
			assert_int_equal(atomic_exchange(&watched->written.masks[window], 0),
					 page_set_get(&expected, window));
		page_set_free(&expected);
	}
}

static void *scribble(void *argument)
{
	struct watched *watched = argument;

	for (uint64_t page = PAGE_COUNT; page--; watched->scribbled_pages++)
		memset(watched->memory.host + page * PAGE_BYTES, 0x55, PAGE_BYTES);
	return NULL;
}

static void a_live_view_stays_as_it_was_and_a_writer_waits_when_its_buffer_is_full(void **state)
{
	const uint64_t absent_pages = 16 * MIB / PAGE_BYTES;
	struct watched *watched = *state;
	struct capture_spec spec = { watched->memory.host, PAGE_COUNT,
				     .backing = &watched->image->pages, .bad = &watched->bad };
	struct page_source *live;
	struct snapshot *snapshot;
	uint64_t window, mask;
	pthread_t thread;

	ok(madvise(watched->memory.host + absent_pages * PAGE_BYTES,
		   (PAGE_COUNT - absent_pages) * PAGE_BYTES, MADV_POPULATE_READ));
	ok(write_protect_make_synchronous(&watched->memory, &test_err));
	must(live = live_open(&watched->memory, &spec, false, &test_err));
	ok(pthread_create(&thread, NULL, scribble, watched));

	/* The first window that has no copy is the one that the writer is waiting for. */
	wait_until(watched->scribbled_pages >= LIVE_BUFFER_BYTES / PAGE_BYTES);
	wait_until(live->ops->next_urgent(live, &window, &mask) &&
		   window == (PAGE_COUNT * PAGE_BYTES - LIVE_BUFFER_BYTES) / WINDOW_BYTES - 1);
	assert_int_equal(watched->scribbled_pages, LIVE_BUFFER_BYTES / PAGE_BYTES);

	write_snapshot("a",
		       &(struct snapshot_spec){ .pages = live, .compression = COMPRESSION_NONE });
	page_source_put(live);
	ok(pthread_join(thread, NULL));
	snapshot = open_snapshot("a");
	assert_int_equal(compare_pages(&snapshot->pages, watched->image), 0);
	snapshot_close(snapshot);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_setup_teardown(
			exactly_the_written_pages_are_found_while_others_load, set_up, tear_down),
		cmocka_unit_test_setup_teardown(
			a_live_view_stays_as_it_was_and_a_writer_waits_when_its_buffer_is_full,
			set_up, tear_down),
	};

	return cmocka_run_group_tests(tests, enter_scratch, leave_scratch);
}
