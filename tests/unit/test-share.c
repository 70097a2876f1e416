/* Clones that map one cache of a snapshot's pages. */
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "restore/memory.h"
#include "restore/share/folder.h"
#include "tests/unit/paged.h"

#define PAGE_COUNT 2048
#define RAM_BYTES  (PAGE_COUNT * PAGE_BYTES)

struct clone {
	struct hot_set hot;
	struct pager *pager;
	struct lazy_memory memory;
	const struct tally *tally;
};

static void clone_start_with(struct clone *clone, const char *path, enum prefetch prefetch,
			     uint64_t features)
{
	struct snapshot *snapshot = open_snapshot(path);
	int fd;

	ok(snapshot_read_hot_set(snapshot, &clone->hot, &test_err));
	must(clone->pager = lazy_memory_pager(&snapshot->pages, &clone->hot, MEMORY_SHARED, &fd,
					      &test_err));
	snapshot_close(snapshot);
	ok(lazy_memory_start(&clone->memory, clone->pager, MEMORY_SHARED, fd, features,
			     (struct client_config){ .prefetch = prefetch }, &test_err));
	clone->tally = &pager_ledger(clone->memory.client)->tally;
}

static void clone_start(struct clone *clone, const char *path, enum prefetch prefetch)
{
	clone_start_with(clone, path, prefetch, UFFD_FEATURE_EVENT_REMOVE);
}

static void clone_stop(struct clone *clone)
{
	lazy_memory_free(&clone->memory);
	pager_destroy(clone->pager);
	hot_set_free(&clone->hot);
}

static void read_through(const char *path, const struct image *image)
{
	struct clone clone;

	clone_start(&clone, path, PREFETCH_HOT);
	ok(memcmp(clone.memory.host, image->bytes, RAM_BYTES));
	clone_stop(&clone);
}

static struct share_usage usage_after(bool clear)
{
	struct share_usage usage;

	ok(share_survey(clear, &usage, &test_err));
	return usage;
}

/* Pages 0 to 99 are hot, with page 1 written, and pages 1000 to 1099 are zero. */
static int make_sample(void **state)
{
	char folder[] = "/dev/shm/thaw-test-XXXXXX";
	struct image *image = image_create(PAGE_COUNT, 0);
	struct snapshot_spec spec = { .pages = &image->pages,
				      .hot = hot_set_of_range(0, 100, PAGE_COUNT) };

	memset(image_page(image, 1000), 0, 100 * PAGE_BYTES);
	spec.hot.batches[0].written = page_bit(1);
	write_snapshot("a", &spec);
	write_snapshot("b", &spec);
	write_snapshot("c", &spec);
	hot_set_free(&spec.hot);
	*state = image;
	return !mkdtemp(folder) || setenv("THAW_SHARE_DIR", folder, true) ||
	       unsetenv("THAW_SHARE_LIMIT");
}

static int free_sample(void **state)
{
	share_remove_folder();
	image_free(*state);
	return 0;
}

static void a_second_clone_reads_nothing_and_sees_no_write_of_the_first(void **state)
{
	const struct image *image = *state;
	struct clone first, second;

	clone_start(&first, "a", PREFETCH_HOT);
	ok(memcmp(first.memory.host, image->bytes, RAM_BYTES));
	clone_start(&second, "a", PREFETCH_HOT);
	ok(memcmp(second.memory.host, image->bytes, RAM_BYTES / 2));
	memset(first.memory.host, 0xaa, RAM_BYTES);
	ok(memcmp(second.memory.host, image->bytes, RAM_BYTES));

	wait_until(second.tally->pages_shared == PAGE_COUNT - 100);
	assert_int_equal(second.tally->pages_copied, 0);
	assert_in_range(pager_bytes_read(second.pager), 1, 2 * KIB);
	clone_stop(&first);
	clone_stop(&second);
	read_through("a", image);
}

static void the_cache_fills_lazily(void **state)
{
	struct clone clone;

	clone_start(&clone, "a", PREFETCH_HOT);
	wait_until(pager_ledger(clone.memory.client)->hot_loaded_ns);
	assert_in_range(usage_after(false).used_bytes, 100 * PAGE_BYTES, 110 * PAGE_BYTES);
	clone_stop(&clone);
}

static void a_reclaimed_page_comes_back_and_a_dropped_one_is_zero(void **state)
{
	const struct image *image = *state;
	struct clone clone;

	read_through("a", image);
	clone_start(&clone, "a", PREFETCH_ALL);
	ok(pager_wait_until_loaded(clone.memory.client, &test_err));
	ok(madvise(clone.memory.host + 500 * PAGE_BYTES, PAGE_BYTES, MADV_DONTNEED));
	assert_int_equal(*(uint64_t *)(clone.memory.host + 500 * PAGE_BYTES), 0);
	clone_stop(&clone);

	/* With no REMOVE event, this unmaps pages just as the kernel does when it reclaims them. */
	clone_start_with(&clone, "a", PREFETCH_ALL, 0);
	ok(pager_wait_until_loaded(clone.memory.client, &test_err));
	pager_release_source(clone.pager);
	ok(madvise(clone.memory.host, RAM_BYTES, MADV_DONTNEED));
	ok(memcmp(clone.memory.host, image->bytes, RAM_BYTES));
	clone_stop(&clone);
}

static void clones_that_are_killed_while_they_fill_leave_nothing_wrong(void **state)
{
	uint64_t random = 1;

	for (int round = 0; round < 20; round++) {
		uint64_t pages = 1 + random_below(&random, PAGE_COUNT - 200);
		pid_t child = fork();
		struct clone clone;

		if (!child) {
			clone_start(&clone, "a", PREFETCH_ALL);
			while (clone.tally->pages_shared < pages)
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
	struct clone holder, other;

	ok(setenv("THAW_SHARE_LIMIT", "20M", true));
	read_through("a", *state);
	read_through("b", *state);
	clone_start(&holder, "c", PREFETCH_ALL);
	ok(pager_wait_until_loaded(holder.memory.client, &test_err));
	assert_int_equal(holder.tally->pages_copied, 0);
	assert_int_equal(usage_after(false).snapshots, 2);

	/* What is in use stays, and what finds no room is copied. */
	ok(setenv("THAW_SHARE_LIMIT", "10M", true));
	clone_start(&other, "a", PREFETCH_HOT);
	ok(memcmp(other.memory.host, ((struct image *)*state)->bytes, RAM_BYTES));
	assert_true(other.tally->pages_copied > PAGE_COUNT / 2);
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
	assert_null(share_open(&((struct image *)*state)->pages, &test_err));
	assert_error_says("not private");
	ok(chmod(usage.folder, 0700));
}

#define with_sample(test) cmocka_unit_test_setup_teardown(test, make_sample, free_sample)

int main(void)
{
	const struct CMUnitTest tests[] = {
		with_sample(a_second_clone_reads_nothing_and_sees_no_write_of_the_first),
		with_sample(the_cache_fills_lazily),
		with_sample(a_reclaimed_page_comes_back_and_a_dropped_one_is_zero),
		with_sample(clones_that_are_killed_while_they_fill_leave_nothing_wrong),
		with_sample(the_limit_holds_and_idle_caches_make_room_oldest_first),
		with_sample(another_file_never_gets_the_pages_of_this_one),
		with_sample(a_folder_that_others_can_enter_is_refused),
	};

	alarm(300);
	return cmocka_run_group_tests(tests, enter_scratch, leave_scratch);
}
