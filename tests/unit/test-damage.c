/* A snapshot that is damaged, or was made to mislead, never yields a wrong byte or a crash. */
#include <unistd.h>

#include "snapshot-format/layout/codec.h"
#include "snapshot-format/read/survey.h"
#include "snapshot-format/write/trailer.h"
#include "tests/unit/support.h"

#define PAGE_COUNT 300

struct sample {
	struct image *image;
	struct disk_footer footer;
};

static int make_sample(void **state)
{
	static struct sample sample;
	struct snapshot_spec spec = { .hot = hot_set_of_range(100, 150, PAGE_COUNT) };
	struct snapshot *snapshot;

	sample.image = image_create(PAGE_COUNT, 11);
	spec.pages = &sample.image->pages;
	spec.machine = (struct buffer){ sample.image->bytes, 100, 0 };
	write_snapshot("a", &spec);
	hot_set_free(&spec.hot);
	snapshot = open_snapshot("a");
	sample.footer = snapshot->footer;
	snapshot_close(snapshot);
	*state = &sample;
	return 0;
}

static int free_sample(void **state)
{
	image_free(((struct sample *)*state)->image);
	return 0;
}

/* Returns how many pages one flipped bit costs, having checked that it is noticed. */
static uint64_t cost_of_flip(const struct sample *sample, uint64_t offset)
{
	struct snapshot *snapshot;
	struct survey survey;
	uint64_t lost;

	flip_bit("a", offset, offset % 8);
	snapshot = open_snapshot("a");
	lost = compare_pages(&snapshot->pages, sample->image);
	ok(survey_everything(snapshot, NULL, &survey, &test_err));
	assert_int_equal(survey.damaged.page_count, lost);
	assert_true(lost || survey.flaw);
	survey_free(&survey);
	snapshot_close(snapshot);
	flip_bit("a", offset, offset % 8);
	return lost;
}

static void a_flip_in_a_block_costs_that_block(void **state)
{
	const struct sample *sample = *state;
	uint64_t block_bytes =
		footer_metadata_offset(&sample->footer, 0) - sizeof(struct disk_header);
	uint64_t random = 1;

	for (int i = 0; i < 300; i++)
		assert_in_range(cost_of_flip(sample, sizeof(struct disk_header) +
							     random_below(&random, block_bytes)),
				1, 16);
}

static void a_flip_anywhere_else_is_found_and_costs_nothing(void **state)
{
	const struct sample *sample = *state;

	for (uint64_t offset = 0; offset < sizeof(struct disk_header); offset++)
		assert_int_equal(cost_of_flip(sample, offset), 0);
	for (uint64_t offset = footer_metadata_offset(&sample->footer, 0);
	     offset < sample->footer.total_bytes; offset++)
		assert_int_equal(cost_of_flip(sample, offset), 0);
}

static void pages_whose_index_is_lost_are_bad_and_not_zero(void **state)
{
	const struct sample *sample = *state;
	struct snapshot *snapshot;

	for (unsigned int copy = 0; copy < COPIES; copy++)
		flip_bit("a", footer_metadata_offset(&sample->footer, copy), 0);
	snapshot = open_snapshot("a");
	assert_int_equal(compare_pages(&snapshot->pages, sample->image), PAGE_COUNT);
	snapshot_close(snapshot);
}

static void a_truncated_snapshot_is_refused(void **state)
{
	const struct sample *sample = *state;

	for (uint64_t size = sample->footer.total_bytes - 1; size >= MAGIC_BYTES;
	     size -= size < 400 || size + 400 > sample->footer.total_bytes ? 1 : size / 4) {
		ok(truncate("a", size));
		assert_null(snapshot_open("a", &test_err));
		assert_error_says("truncated");
	}
}

static void a_file_that_shrinks_in_use_is_an_error_and_not_damage(void **state)
{
	struct snapshot *snapshot = open_snapshot("a");
	struct page_reader *reader = page_reader_open(&snapshot->pages, &test_err);
	struct window_pages pages;

	ok(truncate("a", 10));
	assert_int_equal(page_reader_read(reader, 0, WHOLE_WINDOW, &pages, &test_err), -1);
	assert_error_says("cut short");
	page_reader_close(reader);
	snapshot_close(snapshot);
}

/* Writes "b", which is "a" with another footer that has the right checksum. */
static struct snapshot *open_with_footer(struct disk_footer footer)
{
	struct buffer file = read_file("a");

	footer.checksum = checksum(&footer, offsetof(struct disk_footer, checksum));
	for (size_t copy = 1; copy <= COPIES; copy++)
		memcpy(file.data + file.size_bytes - copy * sizeof(footer), &footer,
		       sizeof(footer));
	write_file("b", file.data, file.size_bytes);
	buffer_free(&file);
	return snapshot_open("b", &test_err);
}

static void newer_versions_and_required_features_are_refused_and_optional_ones_are_not(void **state)
{
	const struct sample *sample = *state;
	struct disk_footer footer = sample->footer;
	struct snapshot *snapshot;

	footer.version++;
	assert_null(open_with_footer(footer));
	assert_error_says("use a newer thaw");

	footer = sample->footer;
	footer.required_features = UINT64_C(1) << 40;
	assert_null(open_with_footer(footer));
	assert_error_says("use a newer thaw");

	footer = sample->footer;
	footer.optional_features = UINT64_MAX;
	must(snapshot = open_with_footer(footer));
	assert_int_equal(compare_pages(&snapshot->pages, sample->image), 0);
	snapshot_close(snapshot);
}

static void sizes_in_a_footer_are_not_believed(void **state)
{
	static const size_t fields[] = {
		offsetof(struct disk_footer, page_count),
		offsetof(struct disk_footer, total_bytes),
		offsetof(struct disk_footer, hot_bytes),
		offsetof(struct disk_footer, metadata_bytes),
		offsetof(struct disk_footer, sections.offset),
		offsetof(struct disk_footer, sections.stored_bytes),
	};
	static const uint64_t values[] = { MAX_PAGES + 1, UINT64_C(1) << 63 | 1, UINT64_MAX };

	for (size_t i = 0; i < ARRAY_SIZE(fields) * ARRAY_SIZE(values); i++) {
		struct disk_footer footer = ((struct sample *)*state)->footer;

		memcpy((char *)&footer + fields[i / ARRAY_SIZE(values)],
		       &values[i % ARRAY_SIZE(values)], sizeof(*values));
		assert_null(open_with_footer(footer));
		assert_int_equal(test_err.code, EBADMSG);
	}
}

/*
 * Writes "b": two pages of stored bytes, and an index with good checksums that lists these blocks.
 */
static struct snapshot *forge(const struct sample *sample, struct disk_block *blocks, size_t count,
			      struct hot_set hot)
{
	struct snapshot_spec spec = { .pages = &sample->image->pages, .hot = hot };
	struct buffer list = { (uint8_t *)blocks, count * sizeof(*blocks), 0 };
	struct output *output = output_create("b", &test_err);

	ok(output_skip(output, sizeof(struct disk_header) + 2 * PAGE_BYTES, &test_err));
	ok(trailer_write(output, &spec, &(struct body){ .blocks = list },
			 (uint8_t[SNAPSHOT_ID_BYTES]){ 0 }, &test_err));
	ok(output_commit(output, &test_err));
	output_close(output);
	return open_snapshot("b");
}

static void a_forged_block_is_damage(void **state)
{
	static const uint8_t zeros[2 * PAGE_BYTES];
	const uint64_t start = sizeof(struct disk_header), sum = checksum(zeros, PAGE_BYTES);
	const struct disk_block good = { 4, 1, start, sum, PAGE_BYTES, BLOCK_RAW };
	const struct disk_block cases[] = {
		{ 4, 2, start, sum, PAGE_BYTES, BLOCK_RAW }, /* the control: no fault */
		{ 4, 1, start, sum, PAGE_BYTES, BLOCK_RAW }, /* overlaps the good one */
		{ 4, UINT64_C(1) << 50, start, sum, PAGE_BYTES,
		  BLOCK_RAW },					      /* past the last page */
		{ 4, 0, start, sum, 0, BLOCK_RAW },		      /* has no pages */
		{ 4, 6, start, sum, PAGE_BYTES, BLOCK_RAW },	      /* is too short */
		{ 4, 2, UINT64_MAX - 9, sum, PAGE_BYTES, BLOCK_RAW }, /* is outside the file */
		{ 4, 2, start, sum, PAGE_BYTES, 99 },		      /* is of no known kind */
		{ 4, 2, start, sum, PAGE_BYTES, BLOCK_LZ4 },	      /* does not decode */
		{ 4, 2, start, sum, PAGE_BYTES, BLOCK_ZSTD },
		{ 4, 2, start, checksum(zeros, sizeof(zeros)), sizeof(zeros),
		  BLOCK_LZ4 }, /* grew */
	};

	for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
		struct disk_block blocks[] = { good, cases[i] };
		struct snapshot *snapshot = forge(*state, blocks, 2, (struct hot_set){ 0 });
		struct survey survey;

		ok(survey_everything(snapshot, NULL, &survey, &test_err));
		assert_int_equal(survey.damaged.page_count > 0, i > 0);
		survey_free(&survey);
		snapshot_close(snapshot);
	}
}

static void a_forged_hot_set_is_refused(void **state)
{
	struct hot_batch cases[] = { { UINT64_C(1) << 58, 1, 1, 0 },
				     { 4, WHOLE_WINDOW, 1, 0 },
				     { 0, 1, 2, 0 } };

	for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
		struct snapshot *snapshot =
			forge(*state, NULL, 0, (struct hot_set){ &cases[i], .batch_count = 1 });
		struct hot_set hot;

		assert_int_equal(snapshot_read_hot_set(snapshot, &hot, &test_err), -1);
		assert_error_says("hot set");
		snapshot_close(snapshot);
	}
}

#define with_sample(test) cmocka_unit_test_setup_teardown(test, make_sample, free_sample)

int main(void)
{
	const struct CMUnitTest tests[] = {
		with_sample(a_flip_in_a_block_costs_that_block),
		with_sample(a_flip_anywhere_else_is_found_and_costs_nothing),
		with_sample(pages_whose_index_is_lost_are_bad_and_not_zero),
		with_sample(a_truncated_snapshot_is_refused),
		with_sample(a_file_that_shrinks_in_use_is_an_error_and_not_damage),
		with_sample(
			newer_versions_and_required_features_are_refused_and_optional_ones_are_not),
		with_sample(sizes_in_a_footer_are_not_believed),
		with_sample(a_forged_block_is_damage),
		with_sample(a_forged_hot_set_is_refused),
	};

	return cmocka_run_group_tests(tests, enter_scratch, leave_scratch);
}
