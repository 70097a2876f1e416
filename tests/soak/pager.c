/*
 * Usage: pager SNAPSHOT
 *
 * Restores a real snapshot a thousand times in one process, in every way, with two threads that
 * race the pager. LeakSanitizer watches the heap in one build, and this the rest.
 */
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <thaw/pager.h>
#include <unistd.h>

#include "restore/share/folder.h"
#include "tests/soak/sample.h"

#define RESTORES       1000
#define WARM_UP	       40
#define TOUCHED_BLOCKS 100

#ifdef __SANITIZE_ADDRESS__
#define SANITIZED true
#else
#define SANITIZED false
#endif

static struct thaw_error error;

#define succeeds(condition) ((condition) ? (void)0 : fail_msg("%s: %s", #condition, error.message))

struct toucher {
	struct thread thread;
	uint8_t *memory;
	uint64_t seed;
	unsigned int wrong_pages;
};

/* It writes too, in a way that changes nothing. */
static void touch(void *argument)
{
	struct toucher *toucher = argument;

	for (int n = 0; n < TOUCHED_BLOCKS; n++) {
		const struct disk_block *block = random_block(&toucher->seed);

		for_each_bit(i, block->pages | page_bit(random_next(&toucher->seed))) {
			uint64_t page = block->window * WINDOW_PAGES + i;
			uint8_t *bytes = toucher->memory + page * PAGE_BYTES;

			if (!random_below(&toucher->seed, 4))
				__atomic_fetch_or(bytes, 0, __ATOMIC_SEQ_CST);
			toucher->wrong_pages +=
				memcmp(bytes, image_page(sample.image, page), PAGE_BYTES) != 0;
		}
	}
}

/* Most are ended in the thick of loading. Every seventh is loaded and compared whole. */
static void restore(uint64_t number)
{
	struct toucher touchers[2] = { { .seed = 2 * number << 32 },
				       { .seed = (2 * number + 1) << 32 } };
	struct thaw_snapshot *snapshot;
	struct thaw_client *client;
	struct thaw_pager *pager;
	void *memory;

	succeeds(snapshot = thaw_snapshot_open(sample.path, &error));
	succeeds(pager = thaw_pager_new(
			 snapshot, number % 3 ? THAW_MEMORY_PRIVATE : THAW_MEMORY_SHARED, &error));
	succeeds(client = thaw_pager_map(pager, number % (THAW_RECORD + 1), &memory, &error));
	for (size_t i = 0; i < ARRAY_SIZE(touchers); i++) {
		touchers[i].memory = memory;
		ok(thread_start(&touchers[i].thread, "touching", touch, &touchers[i], &test_err));
	}
	for (size_t i = 0; i < ARRAY_SIZE(touchers); i++) {
		thread_join(&touchers[i].thread);
		assert_int_equal(touchers[i].wrong_pages, 0);
	}
	if (number % 7 == 0) {
		succeeds(!thaw_client_load_all(client, &error));
		ok(memcmp(memory, sample.image->bytes,
			  sample.image->pages.page_count * PAGE_BYTES));
	}
	thaw_client_free(client);
	thaw_pager_free(pager);
	thaw_snapshot_close(snapshot);
}

static uint64_t mapped_pages(void)
{
	FILE *file = fopen("/proc/self/statm", "re");
	char line[128];

	must(file && fgets(line, sizeof(line), file));
	fclose(file);
	return strtoull(line, NULL, 10);
}

static uint64_t heap_pages(void)
{
	struct mallinfo2 heap = mallinfo2();

	return (heap.arena + heap.hblkhd) / PAGE_BYTES;
}

static void a_thousand_restores_give_no_wrong_byte_and_leave_nothing(void **state)
{
	unsigned int descriptors = count_entries("/proc/self/fd"),
		     threads = count_entries("/proc/self/task");
	uint64_t pages_when_warm = 0;

	for (uint64_t number = 0; number < RESTORES; number++) {
		limit_time(120); /* a fault that nobody serves would wait for ever */
		restore(number);
		pages_when_warm =
			number == WARM_UP ? mapped_pages() - heap_pages() : pages_when_warm;
	}
	assert_int_equal(count_entries("/proc/self/fd"), descriptors);
	wait_until(count_entries("/proc/self/task") == threads);
	/* The sanitizer keeps some pages for each thread that there has been. */
	if (!SANITIZED)
		assert_in_range(mapped_pages() - heap_pages(), 0, pages_when_warm);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = { cmocka_unit_test(
		a_thousand_restores_give_no_wrong_byte_and_leave_nothing) };
	char folder[] = "/dev/shm/thaw-soak-XXXXXX";
	int failures;

	mallopt(M_ARENA_MAX, 1); /* the others map more than they count */
	must(mkdtemp(folder) && !setenv("THAW_SHARE_DIR", folder, true));
	sample_load(argc, argv);
	failures = cmocka_run_group_tests(tests, NULL, NULL);
	sample_free();
	share_remove_folder();
	return failures;
}
