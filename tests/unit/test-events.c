/* Orders of events that a real kernel gives only now and then, or only in some versions. */
#include "restore/pager/ledger.h"
#include "tests/unit/support.h"

#define A 0x10000000
#define B 0x20000000
#define C 0x30000000

#define REMAP(old, new, pages)                                                           \
	{                                                                                \
		.event = UFFD_EVENT_REMAP, .arg.remap = { old, new, (pages)*PAGE_BYTES } \
	}
#define RANGE(kind, start, pages)                                                                 \
	{                                                                                         \
		.event = UFFD_EVENT_##kind, .arg.remove = { start, (start) + (pages)*PAGE_BYTES } \
	}

#define deliver(ledger, ...)                                       \
	deliver_events(ledger, (struct uffd_msg[]){ __VA_ARGS__ }, \
		       ARRAY_SIZE(((struct uffd_msg[]){ __VA_ARGS__ })))

static void deliver_events(struct ledger *ledger, const struct uffd_msg *events, size_t count)
{
	struct ledger *children[INBOX_MESSAGES];
	size_t child_count;

	memcpy(ledger->inbox, events, count * sizeof(*events));
	ok(ledger_settle(ledger, NULL, children, &child_count, &test_err));
}

/* Returns -1 for an address that has none. */
static int64_t page_at(const struct ledger *ledger, uint64_t host_addr)
{
	uint64_t page;

	return region_map_find(ledger_map(ledger), host_addr, &page) ? (int64_t)page : -1;
}

/* Pages 0 to 7 are at A, 8 to 15 at C, and 16 to 19 in the second half of eight pages at B. */
static int make_ledger(void **state)
{
	const struct region regions[] = { { A, 0, 8, false },
					  { C, 8, 8, false },
					  { B + 4 * PAGE_BYTES, 16, 4, false } };
	struct uffd uffd = { .features = UFFD_EVENTS };

	*state = sparse_allocate(ledger_bytes(20), &test_err);
	return !*state || ledger_init(*state, &uffd, regions, ARRAY_SIZE(regions), 20, &test_err);
}

static int free_ledger(void **state)
{
	sparse_free(*state, ledger_bytes(20));
	return 0;
}

static void a_move_that_shrinks_spares_what_lies_past_its_new_end(void **state)
{
	deliver(*state, REMAP(A, B, 8), RANGE(UNMAP, A + 4 * PAGE_BYTES, 4), RANGE(UNMAP, A, 4));
	assert_false(ledger_has_moves(*state));
	assert_int_equal(page_at(*state, B + 3 * PAGE_BYTES), 3);
	assert_int_equal(page_at(*state, B + 4 * PAGE_BYTES), 16);
	assert_int_equal(page_at(*state, A + 4 * PAGE_BYTES), -1);
}

static void a_late_unmap_spares_what_another_thread_has_moved_there(void **state)
{
	deliver(*state, REMAP(A, B, 8), REMAP(C, A, 8), RANGE(UNMAP, C, 8), RANGE(UNMAP, A, 8));
	assert_false(ledger_has_moves(*state));
	assert_int_equal(page_at(*state, A), 8);
	assert_int_equal(page_at(*state, B + 7 * PAGE_BYTES), 7);
	assert_int_equal(page_at(*state, C), -1);
}

static void a_move_with_no_unmap_still_takes_effect(void **state)
{
	struct page_set removed = ledger_set(*state, SET_REMOVED);

	deliver(*state, REMAP(A, B, 2), REMAP(C, A, 2), RANGE(REMOVE, B, 1));
	assert_int_equal(page_set_get(&removed, 0), page_bit(0));
	ok(ledger_finish_moves(*state, &test_err));
	assert_int_equal(page_at(*state, A), 8);
	assert_int_equal(page_at(*state, B), 0);
}

static void an_event_that_took_effect_before_a_kill_is_not_applied_again(void **state)
{
	struct ledger *ledger = *state;

	ledger->features = UFFD_FEATURE_EVENT_REMAP;
	deliver(ledger, REMAP(A, B, 2));
	ledger->version |= 1 << 1; /* as it was just before the event was wiped */
	deliver(ledger, REMAP(A, B, 2));
	assert_int_equal(page_at(ledger, B), 0);
}

#define with_ledger(test) cmocka_unit_test_setup_teardown(test, make_ledger, free_ledger)

int main(void)
{
	const struct CMUnitTest tests[] = {
		with_ledger(a_move_that_shrinks_spares_what_lies_past_its_new_end),
		with_ledger(a_late_unmap_spares_what_another_thread_has_moved_there),
		with_ledger(a_move_with_no_unmap_still_takes_effect),
		with_ledger(an_event_that_took_effect_before_a_kill_is_not_applied_again),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
