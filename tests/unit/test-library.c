/* libthaw's public functions. */
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <thaw/pager.h>
#include <unistd.h>

#include "restore/share/folder.h"
#include "snapshot-format/base/version.h"
#include "tests/unit/paged.h"

#define PAGE_COUNT 1000

static struct thaw_error error;

#define succeeds(condition) ((condition) ? (void)0 : fail_msg("%s: %s", #condition, error.message))

struct sample {
	struct image *image;
	struct thaw_snapshot *snapshot;
	struct thaw_pager *pager;
};

static int make_sample(void **state)
{
	static struct sample sample;

	sample.image = image_create(PAGE_COUNT, 0);
	succeeds(!thaw_snapshot_write("a", sample.image->bytes, PAGE_COUNT, THAW_COMPRESSION_AUTO,
				      &error));
	succeeds(sample.snapshot = thaw_snapshot_open("a", &error));
	succeeds(sample.pager = thaw_pager_new(sample.snapshot, THAW_MEMORY_PRIVATE, &error));
	*state = &sample;
	return 0;
}

static int free_sample(void **state)
{
	struct sample *sample = *state;

	thaw_snapshot_close(sample->snapshot);
	thaw_pager_free(sample->pager);
	image_free(sample->image);
	return 0;
}

static void pages_are_read_back_and_damage_is_an_error(void **state)
{
	static uint8_t pages[100 * PAGE_BYTES];
	const struct sample *sample = *state;
	int fd = open("a", O_RDONLY);
	struct thaw_snapshot *snapshot = thaw_snapshot_open_fd(fd, 0, &error);

	assert_int_equal(lseek(fd, 0, SEEK_CUR), 0);
	close(fd);
	succeeds(snapshot && !thaw_snapshot_read(snapshot, pages, 50, 100, &error));
	ok(memcmp(pages, image_page(sample->image, 50), sizeof(pages)));
	succeeds(!thaw_snapshot_verify(snapshot, &error));
	assert_int_equal(thaw_snapshot_read(snapshot, pages, 999, 2, &error), -1);
	assert_int_equal(error.code, ERANGE);

	flip_bit("a", find_block("a", 70, NULL), 0);
	assert_int_equal(thaw_snapshot_read(snapshot, pages, 50, 100, &error), -1);
	assert_int_equal(error.code, EBADMSG);
	assert_int_equal(thaw_snapshot_verify(snapshot, NULL), -1);
	thaw_snapshot_close(snapshot);
	assert_null(thaw_snapshot_open("missing", &error));
	assert_int_equal(error.code, ENOENT);
}

static void a_check_covers_annexes_and_a_raw_image_has_none(void **state)
{
	static uint8_t page[PAGE_BYTES];
	struct page_source *pages = &((struct sample *)*state)->image->pages;
	struct snapshot_spec spec = { .pages = pages, .annexes[0].pages = pages, .annex_count = 1 };
	struct snapshot *file;
	struct thaw_snapshot *snapshot;

	write_snapshot("b", &spec);
	file = open_snapshot("b");
	flip_bit("b", file->annexes[0].offset + 100, 0);
	snapshot_close(file);
	succeeds(snapshot = thaw_snapshot_open("b", &error));
	assert_int_equal(thaw_snapshot_verify(snapshot, &error), -1);
	assert_non_null(strstr(error.message, "annex 0"));
	thaw_snapshot_close(snapshot);

	write_file("raw", thaw_version(), strlen(thaw_version()));
	ok(truncate("raw", PAGE_BYTES));
	succeeds(snapshot = thaw_snapshot_open_raw("raw", &error));
	succeeds(!thaw_snapshot_read(snapshot, page, 0, 1, &error));
	assert_string_equal((char *)page, THAW_VERSION);
	assert_int_equal(thaw_snapshot_verify(snapshot, &error), -1);
	assert_int_equal(error.code, ENOTSUP);
	thaw_snapshot_close(snapshot);
}

static void a_recorded_trace_packs_into_a_hot_set(void **state)
{
	const struct sample *sample = *state;
	struct thaw_snapshot *packed;
	struct thaw_client *client;
	struct thaw_pager *pager;
	void *memory;

	succeeds(client = thaw_pager_map(sample->pager, THAW_RECORD, &memory, &error));
	ok(memcmp(memory, sample->image->bytes, 10 * PAGE_BYTES));
	succeeds(!thaw_client_write_trace(client, "t", &error));
	thaw_client_free(client);
	succeeds(!thaw_snapshot_pack(sample->snapshot, "b", (const char *[]){ "t" }, 1,
				     THAW_COMPRESSION_AUTO, &error));

	succeeds(packed = thaw_snapshot_open("b", &error));
	succeeds(pager = thaw_pager_new(packed, THAW_MEMORY_PRIVATE, &error));
	thaw_snapshot_close(packed);
	succeeds(client = thaw_pager_map(pager, THAW_PREFETCH_HOT, &memory, &error));
	wait_until(thaw_client_count(client, THAW_PAGES_PREFETCHED) == 10);
	ok(memcmp(memory, sample->image->bytes, 10 * PAGE_BYTES));
	assert_int_equal(thaw_client_count(client, THAW_DEMAND_FAULTS), 0);
	thaw_client_free(client);
	thaw_pager_free(pager);
}

static void a_dropped_page_is_zero_even_if_it_was_never_loaded(void **state)
{
	const struct sample *sample = *state;
	struct thaw_client *client;
	uint8_t *memory;

	succeeds(client = thaw_pager_map(sample->pager, THAW_PREFETCH_NONE, (void **)&memory,
					 &error));
	ok(madvise(memory + 7 * PAGE_BYTES, PAGE_BYTES, MADV_DONTNEED));
	memset(image_page(sample->image, 7), 0, PAGE_BYTES);
	ok(memcmp(memory, sample->image->bytes, PAGE_COUNT * PAGE_BYTES));
	thaw_client_free(client);
}

static void attached_memory_outlives_its_client_once_loaded(void **state)
{
	const struct sample *sample = *state;
	struct thaw_region region = { .page_count = PAGE_COUNT };
	struct thaw_client *client;
	struct paged paged = { 0 };

	paged_map(&paged, PAGE_COUNT);
	region.address = (uintptr_t)paged.memory;
	assert_null(thaw_pager_attach(sample->pager, STDERR_FILENO, &region, 1, THAW_PREFETCH_HOT,
				      &error));
	succeeds(client = thaw_pager_attach(sample->pager, paged.uffd.fd, &region, 1,
					    THAW_PREFETCH_HOT, &error));
	assert_pages_match(&paged, sample->image, 0, 1);
	succeeds(!thaw_client_load_all(client, &error));
	thaw_client_free(client);
	assert_pages_match(&paged, sample->image, 0, PAGE_COUNT);
	paged_stop(&paged);
}

static void shared_memory_is_mapped_and_not_copied(void **state)
{
	const struct sample *sample = *state;
	char folder[] = "/dev/shm/thaw-test-XXXXXX";
	struct thaw_client *clients[2];
	struct thaw_pager *pager;
	void *memory;

	must(mkdtemp(folder) && !setenv("THAW_SHARE_DIR", folder, true));
	succeeds(pager = thaw_pager_new(sample->snapshot, THAW_MEMORY_SHARED, &error));
	for (size_t i = 0; i < ARRAY_SIZE(clients); i++) {
		succeeds(clients[i] = thaw_pager_map(pager, THAW_PREFETCH_HOT, &memory, &error));
		ok(memcmp(memory, sample->image->bytes, PAGE_COUNT * PAGE_BYTES));
		memset(memory, 1, PAGE_COUNT * PAGE_BYTES);
		wait_until(thaw_client_count(clients[i], THAW_PAGES_SHARED) == PAGE_COUNT);
	}
	thaw_client_free(clients[0]);
	thaw_client_free(clients[1]);
	thaw_pager_free(pager);
	share_remove_folder();
}

static void a_page_that_is_read_and_then_written_is_so_in_the_trace(void **state)
{
	const struct sample *sample = *state;
	struct trace trace = { 0 };
	struct thaw_client *client;
	volatile uint8_t *memory;
	uint8_t byte;

	succeeds(client = thaw_pager_map(sample->pager, THAW_RECORD, (void **)&memory, &error));
	(void)memory[0];
	byte = memory[PAGE_BYTES];
	memory[PAGE_BYTES] = byte;
	succeeds(!thaw_client_write_trace(client, "t", &error));
	thaw_client_free(client);
	ok(trace_read(&trace, "t", PAGE_COUNT, &test_err));
	assert_int_equal(trace_length(&trace), 2);
	for (size_t i = 0; i < 2; i++)
		assert_int_equal(trace_entry(&trace, i)->written,
				 trace_entry(&trace, i)->page == 1);
	trace_free(&trace);
}

/* Its hot set writes to most of the first block, and to one page of the second. */
static struct thaw_pager *open_filled(struct image *image)
{
	struct snapshot_spec spec = { .pages = &image->pages,
				      .hot = hot_set_of_range(0, 600, image->pages.page_count) };
	struct thaw_snapshot *snapshot;
	struct thaw_pager *pager;

	for (size_t i = 0; i < spec.hot.batch_count; i++)
		spec.hot.batches[i].written = i < 6 ? WHOLE_WINDOW : 1;
	write_snapshot("b", &spec);
	hot_set_free(&spec.hot);
	succeeds(snapshot = thaw_snapshot_open("b", &error));
	succeeds(!thaw_cache_fill(snapshot, &error));
	succeeds(pager = thaw_pager_new(snapshot, THAW_MEMORY_SHARED, &error));
	thaw_snapshot_close(snapshot);
	return pager;
}

static void a_filled_cache_needs_no_pager_and_dropped_pages_are_still_zero(void **state)
{
	const uint64_t page_count = 4 * HUGE_PAGE_PAGES, drops[] = { 5, 510, 700, 1100, 1533 };
	char folder[] = "/dev/shm/thaw-test-XXXXXX";
	struct image *image = image_create(page_count, 0);
	uint8_t *expected = allocate(page_count * PAGE_BYTES, &test_err), *memory;
	struct thaw_client *client;
	struct thaw_pager *pager;

	must(expected && mkdtemp(folder) && !setenv("THAW_SHARE_DIR", folder, true));
	pager = open_filled(image);
	/* Each is the first drop of one client, and one has touched nothing before. */
	for (size_t first = 0; first < ARRAY_SIZE(drops); first++) {
		memcpy(expected, image->bytes, page_count * PAGE_BYTES);
		succeeds(client = thaw_pager_map(pager, THAW_PREFETCH_HOT, (void **)&memory,
						 &error));
		ok(memcmp(memory, expected, first == 3 ? 0 : page_count * PAGE_BYTES));
		memory[1101 * PAGE_BYTES] = ++expected[1101 * PAGE_BYTES];
		assert_int_equal(thaw_client_count(client, THAW_DEMAND_FAULTS), 0);
		assert_int_equal(thaw_client_count(client, THAW_PAGES_SHARED), page_count);
		for (size_t i = first; i < ARRAY_SIZE(drops); i++) {
			ok(madvise(memory + drops[i] * PAGE_BYTES, 4 * PAGE_BYTES, MADV_DONTNEED));
			assert_int_equal(*(volatile uint64_t *)(memory + drops[i] * PAGE_BYTES), 0);
			memset(expected + drops[i] * PAGE_BYTES, 0, 4 * PAGE_BYTES);
		}
		ok(memcmp(memory, expected, page_count * PAGE_BYTES));
		thaw_client_free(client);
	}

	succeeds(client = thaw_pager_map(pager, THAW_RECORD, (void **)&memory, &error));
	ok(memcmp(memory, image->bytes, 10 * PAGE_BYTES));
	assert_int_equal(thaw_client_count(client, THAW_DEMAND_FAULTS), 10);
	thaw_client_free(client);
	thaw_pager_free(pager);
	share_remove_folder();
	free(expected);
	image_free(image);
}

static void count_failure(void *context, const struct thaw_error *why)
{
	*(atomic_int *)context += !!strstr(why->message, "cut short");
}

static void a_lost_file_is_reported_and_raises_a_signal(void **state)
{
	const struct sample *sample = *state;
	struct thaw_client *client;
	atomic_int failures = 0;
	void *memory;

	thaw_pager_on_failure(sample->pager, count_failure, &failures);
	succeeds(client = thaw_pager_map(sample->pager, THAW_PREFETCH_NONE, &memory, &error));
	ok(truncate("a", 0));
	assert_int_not_equal(signal_from_touching(memory), 0);
	assert_int_equal(thaw_client_load_all(client, &error), -1);
	assert_int_equal(failures, 1);
	thaw_client_free(client);
}

#define with_sample(test) cmocka_unit_test_setup_teardown(test, make_sample, free_sample)

int main(void)
{
	const struct CMUnitTest tests[] = {
		with_sample(pages_are_read_back_and_damage_is_an_error),
		with_sample(a_check_covers_annexes_and_a_raw_image_has_none),
		with_sample(a_recorded_trace_packs_into_a_hot_set),
		with_sample(a_dropped_page_is_zero_even_if_it_was_never_loaded),
		with_sample(attached_memory_outlives_its_client_once_loaded),
		with_sample(shared_memory_is_mapped_and_not_copied),
		with_sample(a_page_that_is_read_and_then_written_is_so_in_the_trace),
		cmocka_unit_test(a_filled_cache_needs_no_pager_and_dropped_pages_are_still_zero),
		with_sample(a_lost_file_is_reported_and_raises_a_signal),
	};

	limit_time(300);
	return cmocka_run_group_tests(tests, enter_scratch, leave_scratch);
}
