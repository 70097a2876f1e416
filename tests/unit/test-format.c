/* Snapshots give back what was put in. */
#include <fcntl.h>
#include <unistd.h>

#include "snapshot-format/pages/raw.h"
#include "snapshot-format/read/survey.h"
#include "tests/unit/support.h"

static struct hot_set random_hot_set(uint64_t *random, uint64_t page_count)
{
	struct trace trace = { 0 };
	struct hot_set hot;

	for (uint64_t n = random_below(random, 200); n; n--)
		ok(trace_append(&trace, random_below(random, page_count), n & 1, &test_err));
	ok(hot_set_build(&hot, &trace, 1, page_count, &test_err));
	trace_free(&trace);
	return hot;
}

static void check_sections(struct snapshot *snapshot, const struct snapshot_spec *spec)
{
	struct buffer machine;
	struct hot_set hot;

	ok(snapshot_read_hot_set(snapshot, &hot, &test_err));
	assert_int_equal(hot.batch_count, spec->hot.batch_count);
	assert_memory_equal(hot.batches, spec->hot.batches, hot.batch_count * sizeof(*hot.batches));
	ok(snapshot_read_machine(snapshot, &machine, &test_err));
	assert_int_equal(machine.size_bytes, spec->machine.size_bytes);
	assert_memory_equal(machine.data, spec->machine.data, machine.size_bytes);
	hot_set_free(&hot);
	buffer_free(&machine);
}

static void any_image_comes_back_with_any_codec_hot_set_and_bad_pages(void **state)
{
	for (uint64_t seed = 1; seed <= 48; seed++) {
		uint64_t random = seed, page_count = 1 + random_below(&random, 2 << seed % 13);
		struct image *image = image_create(page_count, seed);
		struct page_set bad;
		struct snapshot_spec spec = {
			.pages = &image->pages,
			.hot = random_hot_set(&random, page_count),
			.machine = { image->bytes, random_below(&random, PAGE_BYTES), 0 },
			.bad = &bad,
			.compression = seed % 4,
		};
		uint64_t bad_count = 0, data_count = 0;
		struct snapshot *snapshot;
		struct survey survey;

		ok(page_set_init(&bad, page_count, &test_err));
		for (uint64_t page = 0; page < page_count; page++) {
			if (!random_below(&random, 100))
				bad_count +=
					!!page_set_add(&bad, page_window(page), page_bit(page));
			else
				data_count += !image_page_is_zero(image, page);
		}
		assert_int_equal(write_snapshot("a", &spec).data_pages, data_count);

		snapshot = open_snapshot("a");
		assert_int_equal(compare_pages(&snapshot->pages, image), bad_count);
		check_sections(snapshot, &spec);
		ok(survey_everything(snapshot, NULL, &survey, &test_err));
		assert_int_equal(survey_data_pages(&survey), data_count);
		assert_int_equal(survey.bad.page_count, bad_count);
		assert_int_equal(survey.damaged.page_count, 0);
		assert_null(survey.flaw);

		survey_free(&survey);
		snapshot_close(snapshot);
		page_set_free(&bad);
		hot_set_free(&spec.hot);
		image_free(image);
	}
}

static void any_pages_of_a_window_can_be_read_in_any_order(void **state)
{
	struct image *image = image_create(1000, 5);
	uint64_t random = 1, window = 0;
	struct snapshot_spec spec = { .pages = &image->pages,
				      .hot = random_hot_set(&random, 1000) };
	struct page_reader *reader;
	struct window_pages pages;
	struct snapshot *snapshot;

	write_snapshot("a", &spec);
	snapshot = open_snapshot("a");
	must(reader = page_reader_open(&snapshot->pages, &test_err));
	for (int i = 0; i < 3000; i++) {
		uint64_t want = WHOLE_WINDOW;

		for (uint64_t n = random_below(&random, 6); n; n--)
			want &= random_next(&random);
		if (i % 3 == 0)
			window = random_below(&random, window_count(1000));
		ok(page_reader_read(reader, window, want, &pages, &test_err));
		assert_int_equal(pages.data & ~want, 0);
		for_each_bit(bit, want & window_mask(window, 0, 1000)) {
			uint64_t page = window * WINDOW_PAGES + bit;

			if (pages.data & page_bit(bit))
				ok(memcmp(pages.bytes[bit], image_page(image, page), PAGE_BYTES));
			else
				must(image_page_is_zero(image, page));
		}
	}
	page_reader_close(reader);
	snapshot_close(snapshot);
	hot_set_free(&spec.hot);
	image_free(image);
}

static void the_same_input_gives_the_same_file_and_other_input_another_id(void **state)
{
	struct image *image = image_create(9000, 3);
	struct snapshot_spec spec = { .pages = &image->pages };
	struct snapshot *before, *after;
	struct buffer first, second;

	write_snapshot("a", &spec);
	write_snapshot("b", &spec);
	first = read_file("a");
	second = read_file("b");
	assert_int_equal(first.size_bytes, second.size_bytes);
	ok(memcmp(first.data, second.data, first.size_bytes));

	image->bytes[12345] ^= 1;
	write_snapshot("b", &spec);
	before = open_snapshot("a");
	after = open_snapshot("b");
	assert_memory_not_equal(before->footer.id, after->footer.id, SNAPSHOT_ID_BYTES);

	snapshot_close(before);
	snapshot_close(after);
	buffer_free(&first);
	buffer_free(&second);
	image_free(image);
}

static void hot_pages_lie_at_the_front(void **state)
{
	struct image *image = image_create(4096, 0);
	struct snapshot_spec spec = { .pages = &image->pages,
				      .hot = hot_set_of_range(3000, 3200, 4096) };
	struct snapshot *snapshot;
	uint64_t hot_end;

	write_snapshot("a", &spec);
	snapshot = open_snapshot("a");
	hot_end = sizeof(struct disk_header) + snapshot->footer.hot_bytes;
	assert_int_equal(find_block("a", 3000, NULL), sizeof(struct disk_header));
	assert_true(find_block("a", 3199, NULL) < hot_end);
	assert_true(find_block("a", 3200, NULL) > hot_end);
	assert_int_equal(find_block("a", 0, NULL), hot_end);
	snapshot_close(snapshot);
	hot_set_free(&spec.hot);
	image_free(image);
}

static void a_snapshot_opens_behind_an_unaligned_header(void **state)
{
	struct image *image = image_create(500, 9);
	struct snapshot_spec spec = { .pages = &image->pages };
	struct buffer plain, wrapped = { 0 };
	struct byte_source *bytes;
	struct snapshot *snapshot;

	write_snapshot("a", &spec);
	plain = read_file("a");
	ok(buffer_append(&wrapped, image->bytes, 1237, &test_err));
	ok(buffer_append(&wrapped, plain.data, plain.size_bytes, &test_err));
	write_file("b", wrapped.data, wrapped.size_bytes);

	must(bytes = bytes_from_fd(open("b", O_RDONLY), 1237, "b", &test_err));
	must(snapshot = snapshot_open_bytes(bytes, NULL, &test_err));
	assert_int_equal(compare_pages(&snapshot->pages, image), 0);
	snapshot_close(snapshot);
	buffer_free(&plain);
	buffer_free(&wrapped);
	image_free(image);
}

static void one_page_of_a_huge_snapshot_takes_a_few_small_reads(void **state)
{
	const uint64_t page_count = 300 * GIB / PAGE_BYTES, step = page_count / 1000;
	int fd = open("raw", O_WRONLY | O_CREAT, 0600);
	struct snapshot_spec spec = { 0 };
	struct page_reader *reader;
	struct window_pages pages;
	struct snapshot *snapshot;
	uint64_t page;

	ok(ftruncate(fd, page_count * PAGE_BYTES));
	for (page = step; page < page_count; page += step)
		assert_int_equal(pwrite(fd, &page, sizeof(page), page * PAGE_BYTES), sizeof(page));
	close(fd);
	must(spec.pages = raw_open("raw", &test_err));
	assert_int_equal(write_snapshot("a", &spec).data_pages, 1000);
	page_source_put(spec.pages);

	snapshot = open_snapshot("a");
	must(reader = page_reader_open(&snapshot->pages, &test_err));
	for (page = step; page < page_count; page += step) {
		ok(page_reader_read(reader, page_window(page), WHOLE_WINDOW, &pages, &test_err));
		assert_int_equal(pages.data, page_bit(page));
		assert_memory_equal(pages.bytes[page % WINDOW_PAGES], &page, sizeof(page));
		if (page == step)
			assert_in_range(snapshot->pages.bytes_read, 1, 4 * KIB);
	}
	page_reader_close(reader);
	snapshot_close(snapshot);
}

static bool cancel(void *context, uint64_t done, uint64_t total)
{
	return false;
}

static void a_failed_or_cancelled_write_says_so(void **state)
{
	struct image *image = image_create(9000, 2);
	struct snapshot_spec spec = { .pages = &image->pages };
	struct output *output = output_create("never", &test_err);
	struct snapshot_totals totals;

	image->outage = 1;
	assert_int_equal(snapshot_write(output, &spec, &totals, &test_err), -1);
	assert_error_says("the storage is away");
	spec.progress.report = cancel;
	assert_int_equal(snapshot_write(output, &spec, &totals, &test_err), -1);
	assert_int_equal(test_err.code, ECANCELED);
	output_close(output);
	assert_int_equal(access("never", F_OK), -1);
	image_free(image);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(any_image_comes_back_with_any_codec_hot_set_and_bad_pages),
		cmocka_unit_test(any_pages_of_a_window_can_be_read_in_any_order),
		cmocka_unit_test(the_same_input_gives_the_same_file_and_other_input_another_id),
		cmocka_unit_test(hot_pages_lie_at_the_front),
		cmocka_unit_test(a_snapshot_opens_behind_an_unaligned_header),
		cmocka_unit_test(one_page_of_a_huge_snapshot_takes_a_few_small_reads),
		cmocka_unit_test(a_failed_or_cancelled_write_says_so),
	};

	return cmocka_run_group_tests(tests, enter_scratch, leave_scratch);
}
