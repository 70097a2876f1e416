/* Traces, and the predictions that are made from them and from faults. */
#include "restore/pager/latency.h"
#include "restore/pager/readahead.h"
#include "tests/unit/support.h"

#define TEXT(literal)                                        \
	{                                                    \
		(uint8_t *)(literal), sizeof(literal) - 1, 0 \
	}

static int parse(struct trace *trace, struct buffer text)
{
	write_file("t", text.data, text.size_bytes);
	return trace_read(trace, "t", 1000, &test_err);
}

static void ordinary_spellings_of_a_trace_mean_the_same(void **state)
{
	const struct buffer spellings[] = {
		TEXT("7 r\n16 w\n"),
		TEXT("7 r\r\n16 w\r\n"),
		TEXT("7 r\r16 w"),
		TEXT("\xef\xbb\xbf# caf\xc3\xa9\n\n  007\tR  # first\n0x10 W\n\n"),
		TEXT("\xff\xfe"
		     "7\0 \0r\0\r\0\n\0"
		     "1\0"
		     "6\0 \0w\0"),
		TEXT("\xfe\xff\0"
		     "7\0 \0r\0\n\0"
		     "1\0"
		     "6\0 \0w"),
	};

	for (size_t i = 0; i < ARRAY_SIZE(spellings); i++) {
		struct trace trace;

		ok(parse(&trace, spellings[i]));
		assert_int_equal(trace_length(&trace), 2);
		assert_int_equal(trace_entry(&trace, 0)->page, 7);
		assert_false(trace_entry(&trace, 0)->written);
		assert_int_equal(trace_entry(&trace, 1)->page, 16);
		assert_true(trace_entry(&trace, 1)->written);
		trace_free(&trace);
	}
}

static void a_bad_trace_is_refused_by_its_line(void **state)
{
	const struct {
		struct buffer text;
		const char *complaint;
	} cases[] = {
		{ TEXT("1 r\r\n2 x\r\n"), "line 2: expected" },
		{ TEXT("-1 r"), "line 1: expected" },
		{ TEXT("1"), "line 1: expected" },
		{ TEXT("1 r w"), "line 1: expected" },
		{ TEXT("99999999999999999999 r"), "line 1: expected" },
		{ TEXT("\n\n1000 r"), "line 3: page 1000 is past the last page, 999" },
		{ TEXT("1 r\n\0"), "not a trace" },
		{ TEXT("# nothing\n"), "lists no pages" },
	};
	struct trace trace;

	for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
		assert_int_equal(parse(&trace, cases[i].text), -1);
		assert_error_says(cases[i].complaint);
	}
	assert_int_equal(trace_read(&trace, "/dev/zero", 1000, &test_err), -1);
	assert_error_says("not a trace");
}

static void an_entry_that_says_nothing_new_takes_no_memory(void **state)
{
	struct trace trace;

	ok(parse(&trace, (struct buffer)TEXT("1 r\n1 r\n2 w\n1 w\n1 w\n2 r\n")));
	assert_int_equal(trace_length(&trace), 3);
	assert_true(trace_entry(&trace, 2)->page == 1 && trace_entry(&trace, 2)->written);
	trace_free(&trace);
}

static void a_written_trace_reads_back(void **state)
{
	struct output *output = output_create("t", &test_err);
	struct trace written = { 0 }, read;
	uint64_t random = 1;

	for (int i = 0; i < 20000; i++)
		ok(trace_append(&written, random_below(&random, MAX_PAGES / 20000) * 20000 + i,
				i % 3, &test_err));
	ok(trace_write(&written, output, &test_err));
	output_close(output);
	ok(trace_read(&read, "t", MAX_PAGES, &test_err));
	assert_int_equal(trace_length(&read), 20000);
	for (size_t i = 0; i < 20000; i++) {
		assert_int_equal(trace_entry(&read, i)->page, trace_entry(&written, i)->page);
		assert_int_equal(trace_entry(&read, i)->written, trace_entry(&written, i)->written);
	}
	trace_free(&written);
	trace_free(&read);
}

static void a_hot_set_merges_traces_fills_short_gaps_and_keeps_first_touch_order(void **state)
{
	const struct hot_batch expected[] = {
		{ .window = 1, .load = 0x7, .touched = 0x4 },
		{ .window = 10, .load = 0x400000001, .touched = 0x400000001 }, /* a gap of 33 */
		{ .window = 0,
		  .load = UINT64_C(0xf) << 60,
		  .touched = page_bit(60),
		  .written = page_bit(60) },
	};
	struct trace traces[2];
	struct hot_set hot;

	ok(parse(&traces[0], (struct buffer)TEXT("640 r\n674 r\n60 r\n")));
	ok(parse(&traces[1], (struct buffer)TEXT("66 r\n60 w\n")));
	ok(hot_set_build(&hot, traces, 2, 1000, &test_err));
	assert_int_equal(hot.batch_count, ARRAY_SIZE(expected));
	assert_memory_equal(hot.batches, expected, sizeof(expected));
	assert_int_equal(hot_set_page_count(&hot), 9);
	hot_set_free(&hot);
	trace_free(&traces[0]);
	trace_free(&traces[1]);
}

/* Walks through 1,000 windows, and returns how many of them had not been guessed. */
static unsigned int misses_on_a_walk(bool upward)
{
	struct readahead readahead = { .window_count = 1000 };
	bool guessed[1000] = { 0 };
	unsigned int misses = 0;

	for (uint64_t i = 0; i < 1000; i++) {
		uint64_t window = upward ? i : 999 - i;

		if (guessed[window])
			continue;
		misses++;
		readahead_note_fault(&readahead, window);
		while (!readahead_is_empty(&readahead))
			guessed[readahead_take(&readahead)] = true;
	}
	return misses;
}

static void read_ahead_grows_along_a_walk_in_either_direction(void **state)
{
	assert_in_range(misses_on_a_walk(true), 1, 40);
	assert_in_range(misses_on_a_walk(false), 1, 40);
}

static void a_lone_fault_brings_its_huge_page_only_when_there_is_no_hot_set(void **state)
{
	struct readahead informed = { .window_count = 100 },
			 blind = { .window_count = 100, .blind = true };
	uint64_t guessed = 0;

	readahead_note_fault(&informed, 10);
	assert_true(readahead_is_empty(&informed));
	readahead_note_fault(&blind, 10);
	while (!readahead_is_empty(&blind))
		guessed |= page_bit(readahead_take(&blind));
	assert_int_equal(guessed, 0xfb00);
}

static void percentiles_are_never_low_and_at_most_a_sixteenth_high(void **state)
{
	static struct latency latency;

	assert_int_equal(latency_percentile_ns(&latency, 50), 0);
	for (uint64_t i = 1; i <= 100; i++)
		latency_add(&latency, i * i * i);
	for (uint64_t i = 1; i <= 100; i++)
		assert_in_range(latency_percentile_ns(&latency, i), i * i * i, i * i * i * 17 / 16);
	latency_add(&latency, UINT64_MAX);
	assert_int_equal(latency_percentile_ns(&latency, 100), UINT64_MAX);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(ordinary_spellings_of_a_trace_mean_the_same),
		cmocka_unit_test(a_bad_trace_is_refused_by_its_line),
		cmocka_unit_test(an_entry_that_says_nothing_new_takes_no_memory),
		cmocka_unit_test(a_written_trace_reads_back),
		cmocka_unit_test(
			a_hot_set_merges_traces_fills_short_gaps_and_keeps_first_touch_order),
		cmocka_unit_test(read_ahead_grows_along_a_walk_in_either_direction),
		cmocka_unit_test(a_lone_fault_brings_its_huge_page_only_when_there_is_no_hot_set),
		cmocka_unit_test(percentiles_are_never_low_and_at_most_a_sixteenth_high),
	};

	return cmocka_run_group_tests(tests, enter_scratch, leave_scratch);
}
