/* Orders of events that a real kernel gives only now and then, or only in some versions. */
#include "restore/pager/space-state.h"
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

#define deliver(state, ...)                                       \
	deliver_events(state, (struct uffd_msg[]){ __VA_ARGS__ }, \
		       ARRAY_SIZE(((struct uffd_msg[]){ __VA_ARGS__ })))

static void deliver_events(struct space_state *state, const struct uffd_msg *events, size_t count)
{
	struct space_state *children[INBOX_MESSAGES];
	size_t child_count;

	memcpy(state->inbox, events, count * sizeof(*events));
	ok(space_state_settle(state, NULL, children, &child_count, &test_err));
}

/* Returns -1 for an address that has none. */
static int64_t page_at(const struct space_state *state, uint64_t host_addr)
{
	uint64_t page;

	return region_map_find(space_state_map(state), host_addr, &page) ? (int64_t)page : -1;
}

/* Pages 0 to 7 are at A, 8 to 15 at C, and 16 to 19 in the second half of eight pages at B. */
static int make_state(void **fixture)
{
	const struct region regions[] = { { A, 0, 8, false },
					  { C, 8, 8, false },
					  { B + 4 * PAGE_BYTES, 16, 4, false } };
	struct uffd uffd = { .features = UFFD_EVENTS };

	*fixture = sparse_allocate(space_state_bytes(20), &test_err);
	return !*fixture ||
	       space_state_init(*fixture, &uffd, regions, ARRAY_SIZE(regions), 20, &test_err);
}

static int free_state(void **fixture)
{
	sparse_free(*fixture, space_state_bytes(20));
	return 0;
}

static void a_move_that_shrinks_spares_what_lies_past_its_new_end(void **fixture)
{
	deliver(*fixture, REMAP(A, B, 8), RANGE(UNMAP, A + 4 * PAGE_BYTES, 4), RANGE(UNMAP, A, 4));
	assert_false(space_state_has_moves(*fixture));
	assert_int_equal(page_at(*fixture, B + 3 * PAGE_BYTES), 3);
	assert_int_equal(page_at(*fixture, B + 4 * PAGE_BYTES), 16);
	assert_int_equal(page_at(*fixture, A + 4 * PAGE_BYTES), -1);
}

static void a_late_unmap_spares_what_another_thread_has_moved_there(void **fixture)
{
	deliver(*fixture, REMAP(A, B, 8), REMAP(C, A, 8), RANGE(UNMAP, C, 8), RANGE(UNMAP, A, 8));
	assert_false(space_state_has_moves(*fixture));
	assert_int_equal(page_at(*fixture, A), 8);
	assert_int_equal(page_at(*fixture, B + 7 * PAGE_BYTES), 7);
	assert_int_equal(page_at(*fixture, C), -1);
}

static void a_move_with_no_unmap_still_takes_effect(void **fixture)
{
	struct page_set removed = space_state_pages(*fixture, SET_REMOVED);

	deliver(*fixture, REMAP(A, B, 2), REMAP(C, A, 2), RANGE(REMOVE, B, 1));
	assert_int_equal(page_set_get(&removed, 0), page_bit(0));
	ok(space_state_finish_moves(*fixture, &test_err));
	assert_int_equal(page_at(*fixture, A), 8);
	assert_int_equal(page_at(*fixture, B), 0);
}

static void an_event_that_took_effect_before_a_kill_is_not_applied_again(void **fixture)
{
	struct space_state *state = *fixture;

	state->features = UFFD_FEATURE_EVENT_REMAP;
	deliver(state, REMAP(A, B, 2));
	state->version |= 1 << 1; /* as it was just before the event was wiped */
	deliver(state, REMAP(A, B, 2));
	assert_int_equal(page_at(state, B), 0);
}

#define with_state(test) cmocka_unit_test_setup_teardown(test, make_state, free_state)

int main(void)
{
	const struct CMUnitTest tests[] = {
		with_state(a_move_that_shrinks_spares_what_lies_past_its_new_end),
		with_state(a_late_unmap_spares_what_another_thread_has_moved_there),
		with_state(a_move_with_no_unmap_still_takes_effect),
		with_state(an_event_that_took_effect_before_a_kill_is_not_applied_again),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
