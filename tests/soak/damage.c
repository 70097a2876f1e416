/*
 * Usage: damage SNAPSHOT
 *
 * Damages a copy of a real snapshot again and again, and restores each through the pager. Every
 * page that is touched is right or poisoned, or else the file is refused with a remedy.
 */
#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

#include "tests/soak/sample.h"
#include "tests/unit/paged.h"

#define FLIPS 10000
#define CUTS  1000

static struct disk_footer footer;
static struct buffer machine;
static struct hot_set hot;

enum outcome {
	UNHARMED,
	POISONED,
	REFUSED,
	OUTCOMES,
};

static int copy_sample(void **state)
{
	struct buffer file = read_file(sample.path);
	struct snapshot *snapshot;

	write_file("a", file.data, file.size_bytes);
	buffer_free(&file);
	snapshot = open_snapshot("a");
	footer = snapshot->footer;
	ok(snapshot_read_machine(snapshot, &machine, &test_err));
	ok(snapshot_read_hot_set(snapshot, &hot, &test_err));
	assert_true(machine.size_bytes && hot.batch_count);
	snapshot_close(snapshot);
	return 0;
}

static int forget_sample(void **state)
{
	buffer_free(&machine);
	hot_set_free(&hot);
	return 0;
}

static enum outcome refusal(void)
{
	assert_int_equal(test_err.code, EBADMSG);
	assert_error_says(" again");
	return REFUSED;
}

/* Returns those that are poisoned. */
static uint64_t touch(const struct paged *paged, uint64_t window, uint64_t mask)
{
	uint64_t poisoned = 0;

	for_each_bit(i, mask) {
		uint64_t page = window * WINDOW_PAGES + i;

		if (signal_from_touching(paged_page(paged, page)))
			poisoned |= page_bit(i);
		else
			assert_pages_match(paged, sample.image, page, page + 1);
	}
	assert_int_equal(poisoned, mask & page_set_get(&paged->bad, window));
	return poisoned;
}

/* Damage to a block costs just that block. Any other is looked for under each leaf of the index. */
static enum outcome touch_pages(struct paged *paged, const struct disk_block *hit, uint64_t *seed)
{
	uint64_t poisoned = 0;

	if (hit) {
		assert_int_equal(touch(paged, hit->window, WHOLE_WINDOW), hit->pages);
		return POISONED;
	}
	for (uint64_t first = 0; first < window_count(paged->page_count); first += INDEX_FANOUT)
		poisoned |= touch(paged, first + random_below(seed, INDEX_FANOUT),
				  page_bit(random_next(seed)));
	return poisoned ? POISONED : UNHARMED;
}

static enum outcome restore(const struct disk_block *hit, bool prefetch, uint64_t *seed)
{
	struct paged paged = { .config = { .prefetch = prefetch ? PREFETCH_HOT : PREFETCH_NONE,
					   .fault_pages = prefetch ? 0 : 16 } };
	struct snapshot *snapshot = snapshot_open("a", &test_err);
	struct buffer state = { 0 };
	enum outcome outcome;

	if (!snapshot || snapshot_read_machine(snapshot, &state, &test_err) ||
	    snapshot_read_hot_set(snapshot, &paged.hot, &test_err)) {
		outcome = refusal();
	} else {
		assert_true(state.size_bytes == machine.size_bytes &&
			    paged.hot.batch_count == hot.batch_count);
		ok(memcmp(state.data, machine.data, machine.size_bytes));
		ok(memcmp(paged.hot.batches, hot.batches, hot.batch_count * sizeof(*hot.batches)));
		paged_start(&paged, &snapshot->pages);
		outcome = touch_pages(&paged, hit, seed);
		assert_int_equal(paged.failed_calls, 0);
		paged_stop(&paged);
	}
	buffer_free(&state);
	snapshot_close(snapshot);
	return outcome;
}

static void flip_byte(uint64_t offset, uint8_t bits)
{
	for_each_bit(bit, bits)
		flip_bit("a", offset, bit);
}

/* Returns one offset, and in *twin that of its second copy if that is to be damaged too. */
static uint64_t choose_place(unsigned int round, uint64_t *seed, uint64_t *twin)
{
	uint64_t metadata = footer_metadata_offset(&footer, 0),
		 footers = footer_metadata_offset(&footer, COPIES), offset;

	*twin = 0;
	switch (round % 10) {
	case 0:
		return random_below(seed, sizeof(struct disk_header));
	case 1:
		offset = footers + random_below(seed, sizeof(footer));
		*twin = offset + sizeof(footer);
		return offset;
	case 2:
		return metadata + random_below(seed, footer.total_bytes - metadata);
	case 3:
	case 4:
		offset = metadata + random_below(seed, footer.metadata_bytes);
		*twin = offset + footer.metadata_bytes;
		return offset;
	default:
		return random_below(seed, footer.total_bytes);
	}
}

static void each_flip_ends_in_right_bytes_a_poisoned_page_or_a_refusal(void **state)
{
	unsigned int counts[OUTCOMES] = { 0 };
	uint64_t seed = 1, twin;

	for (unsigned int round = 0; round < FLIPS; round++) {
		uint64_t offset = choose_place(round, &seed, &twin);
		uint8_t bits = 1 + random_below(&seed, UINT8_MAX);
		const struct disk_block *hit = block_at(offset);
		enum outcome outcome;

		flip_byte(offset, bits);
		flip_byte(twin, twin ? bits : 0);
		outcome = restore(hit, round % 47 == 0, &seed);
		assert_true(twin || outcome == (hit ? POISONED : UNHARMED));
		counts[outcome]++;
		flip_byte(offset, bits);
		flip_byte(twin, twin ? bits : 0);
	}
	printf("%d flips: %u did no harm, %u poisoned pages, and %u were refused\n", FLIPS,
	       counts[UNHARMED], counts[POISONED], counts[REFUSED]);
	assert_true(counts[UNHARMED] && counts[POISONED] && counts[REFUSED]);
}

/* A third of them go a byte at a time, through the footers. */
static void each_cut_is_refused(void **state)
{
	uint64_t seed = 1, size_bytes = footer.total_bytes;

	for (unsigned int left = CUTS; left; left--) {
		size_bytes -= 1 + (left > CUTS * 2 / 3 ?
					   0 :
					   random_below(&seed, 2 * size_bytes / (left + 2)));
		ok(truncate("a", size_bytes));
		assert_int_equal(restore(NULL, false, &seed), REFUSED);
	}
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_setup_teardown(
			each_flip_ends_in_right_bytes_a_poisoned_page_or_a_refusal, copy_sample,
			forget_sample),
		cmocka_unit_test_setup_teardown(each_cut_is_refused, copy_sample, forget_sample),
	};
	int failures;

	limit_time(900); /* a fault that nobody serves would wait for ever */
	sample_load(argc, argv);
	failures = cmocka_run_group_tests(tests, enter_scratch, leave_scratch);
	sample_free();
	return failures;
}
