/* Clones that fill one cache of a snapshot's pages as they go. */
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "restore/pager/space.h"
#include "tests/unit/clones.h"

static void a_second_clone_reads_nothing_and_sees_no_write_of_the_first(void **state)
{
	const struct image *image = *state;
	struct clone first = { 0 }, second = { .kind = CLONE_GUARDED };

	clone_start(&first, "a");
	ok(memcmp(first.memory.host, image->bytes, RAM_BYTES));
	clone_start(&second, "a");
	ok(memcmp(second.memory.host, image->bytes, RAM_BYTES / 2));
	memset(first.memory.host, 0xaa, RAM_BYTES);
	ok(memcmp(second.memory.host, image->bytes, RAM_BYTES));

	/* Page 1 is expected to be written. */
	wait_until(second.counters->pages_shared == PAGE_COUNT - 101 &&
		   second.counters->pages_copied == 1);
	assert_in_range(pager_bytes_read(second.pager), 1, 2 * KIB);
	clone_stop(&first);
	clone_stop(&second);
	read_through("a", image);
}

static bool has_window(const struct clone *clone, uint64_t window)
{
	return cache_has_window(clone->memory.share->layers->cache, window);
}

static void the_cache_fills_lazily_and_the_kernel_maps_what_it_has(void **state)
{
	const struct image *image = *state;
	struct clone first = { 0 }, second = { 0 };

	clone_start(&first, "a");
	wait_until(has_window(&first, 0) && has_window(&first, 1));
	assert_in_range(usage_after(false).used_bytes, 128 * PAGE_BYTES, 130 * PAGE_BYTES);
	ok(memcmp(clone_page(&first, 960), image_page(image, 960), WINDOW_BYTES));
	clone_stop(&first);

	clone_start(&second, "a");
	ok(memcmp(second.memory.host, image->bytes, 2 * WINDOW_BYTES));
	ok(memcmp(clone_page(&second, 960), image_page(image, 960), WINDOW_BYTES));
	assert_int_equal(second.counters->demand_faults, 0);
	ok(memcmp(second.memory.host, image->bytes, RAM_BYTES));
	assert_true(second.counters->demand_faults > 0);
	clone_stop(&second);
}

static void a_reclaimed_page_comes_back_and_a_dropped_one_is_zero(void **state)
{
	const struct image *image = *state;
	struct clone clone = { .kind = CLONE_GUARDED, .prefetch = PREFETCH_ALL };

	read_through("a", image);
	clone_start(&clone, "a");
	ok(pager_wait_until_loaded(clone.memory.client, &test_err));
	ok(madvise(clone_page(&clone, 500), PAGE_BYTES, MADV_DONTNEED));
	assert_int_equal(*(uint64_t *)clone_page(&clone, 500), 0);
	clone_stop(&clone);

	/* With no REMOVE event, this unmaps pages just as the kernel does when it reclaims them. */
	clone.without_events = true;
	clone_start(&clone, "a");
	ok(pager_wait_until_loaded(clone.memory.client, &test_err));
	pager_release_source(clone.pager);
	ok(madvise(clone.memory.host, RAM_BYTES, MADV_DONTNEED));
	ok(memcmp(clone.memory.host, image->bytes, RAM_BYTES));
	clone_stop(&clone);
}

static void
a_late_fault_for_a_missing_page_does_not_zero_one_that_has_been_unmapped_since(void **state)
{
	const struct image *image = *state;
	struct clone clone = { .prefetch = PREFETCH_NONE, .without_events = true };
	struct fault fault = { 0 };
	struct space space;

	clone_start(&clone, "a");
	ok(memcmp(clone_page(&clone, 300), image_page(image, 300), PAGE_BYTES));
	ok(madvise(clone_page(&clone, 300), PAGE_BYTES, MADV_DONTNEED));
	space_init(&space, pager_client_state(clone.memory.client), &clone.memory.share->extents);
	fault.host_addr = (uintptr_t)clone_page(&clone, 300);
	ok(space_answer(&space, &fault, &test_err));
	ok(memcmp(clone_page(&clone, 300), image_page(image, 300), PAGE_BYTES));
	clone_stop(&clone);
}

/* So does a worker of KVM's that was waiting for a page when its clone was killed. */
static void zeros_that_a_fault_with_no_pager_leaves_in_the_file_are_never_seen(void **state)
{
	const struct image *image = *state;
	struct clone clone = { .prefetch = PREFETCH_NONE };
	uint8_t *unwatched;

	clone_start(&clone, "a");
	unwatched = map_aligned(RAM_BYTES, MAP_PRIVATE, clone.memory.share->layers->file->fd);
	ok(madvise(unwatched, RAM_BYTES, MADV_POPULATE_WRITE));
	assert_true(usage_after(false).used_bytes >= RAM_BYTES);
	munmap(unwatched, RAM_BYTES);
	ok(memcmp(clone.memory.host, image->bytes, RAM_BYTES / 2));
	read_through("a", image);
	clone_stop(&clone);
}

static void clones_that_are_killed_while_they_fill_leave_nothing_wrong(void **state)
{
	uint64_t random = 1;

	for (int round = 0; round < 20; round++) {
		uint64_t pages = 1 + random_below(&random, PAGE_COUNT - 200);
		pid_t child = fork();
		struct clone clone = { .prefetch = PREFETCH_ALL };

		if (!child) {
			clone_start(&clone, "a");
			while (clone.counters->pages_shared < pages)
				continue;
			raise(SIGKILL);
		}
		assert_int_equal(waitpid(child, NULL, 0), child);
		read_through("a", *state);
		assert_int_equal(usage_after(true).snapshots, 0);
	}
}

static void the_limit_holds_and_idle_caches_make_room_oldest_first(void **state)
{
	struct clone holder = { .prefetch = PREFETCH_ALL }, other = { 0 };

	ok(setenv("THAW_SHARE_LIMIT", "20M", true));
	read_through("a", *state);
	read_through("b", *state);
	clone_start(&holder, "c");
	ok(pager_wait_until_loaded(holder.memory.client, &test_err));
	assert_in_range(holder.counters->pages_copied, 0, 1);
	assert_int_equal(usage_after(false).snapshots, 2);

	/* What is in use stays, and what finds no room is copied. */
	ok(setenv("THAW_SHARE_LIMIT", "10M", true));
	clone_start(&other, "a");
	ok(memcmp(other.memory.host, ((struct image *)*state)->bytes, RAM_BYTES));
	assert_true(other.counters->pages_copied > PAGE_COUNT / 2);
	assert_in_range(usage_after(false).used_bytes, 8 * MIB, 10 * MIB + 9 * WINDOW_BYTES);
	clone_stop(&other);
	assert_int_equal(usage_after(true).in_use, 1);
	ok(memcmp(holder.memory.host, ((struct image *)*state)->bytes, RAM_BYTES));
	clone_stop(&holder);
}

static void another_file_never_gets_the_pages_of_this_one(void **state)
{
	struct image *image = *state;

	read_through("a", image);
	image->bytes[5] ^= 1;
	write_snapshot("a", &(struct snapshot_spec){ .pages = &image->pages });
	read_through("a", image);
}

static void a_folder_that_others_can_enter_is_refused(void **state)
{
	struct share_usage usage = usage_after(false);

	ok(chmod(usage.folder, 0750));
	assert_null(share_file_open(&((struct image *)*state)->pages, &test_err));
	assert_error_says("not private");
	ok(chmod(usage.folder, 0700));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		with_sample(a_second_clone_reads_nothing_and_sees_no_write_of_the_first),
		with_sample(the_cache_fills_lazily_and_the_kernel_maps_what_it_has),
		with_sample(zeros_that_a_fault_with_no_pager_leaves_in_the_file_are_never_seen),
		with_sample(a_reclaimed_page_comes_back_and_a_dropped_one_is_zero),
		with_sample(
			a_late_fault_for_a_missing_page_does_not_zero_one_that_has_been_unmapped_since),
		with_sample(clones_that_are_killed_while_they_fill_leave_nothing_wrong),
		with_sample(the_limit_holds_and_idle_caches_make_room_oldest_first),
		with_sample(another_file_never_gets_the_pages_of_this_one),
		with_sample(a_folder_that_others_can_enter_is_refused),
	};

	limit_time(300);
	return cmocka_run_group_tests(tests, enter_scratch, leave_scratch);
}
