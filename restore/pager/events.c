/* Applies a userfaultfd's events to a client state, in steps that a kill may come between. */
#include <string.h>

#include "restore/pager/space-state.h"

static const struct layout *current(const struct space_state *state)
{
	return &state->layouts[state->version & 1];
}

/* Starts the next layout, with the same moves and a map that is still to be made. */
static struct layout *draft(struct space_state *state)
{
	return memcpy(&state->layouts[~state->version & 1], current(state),
		      offsetof(struct layout, map));
}

static void copy_map(struct region_map *to, const struct region_map *from)
{
	memcpy(to, from,
	       offsetof(struct region_map, regions) + from->count * sizeof(*from->regions));
}

/* One store makes the draft current, and says that its event, if any, must not be applied again. */
static void commit(struct space_state *state, const struct uffd_msg *event)
{
	state->version = (event ? event - state->inbox + 1 : 0) << 1 | (~state->version & 1);
}

/* The pages are zero from now on, even those that were bad. Doing this twice does no harm. */
static void apply_remove(struct space_state *state, uint64_t start_addr, uint64_t end_addr)
{
	struct page_set loaded = space_state_pages(state, SET_LOADED),
			bad = space_state_pages(state, SET_BAD);
	struct page_set removed = space_state_pages(state, SET_REMOVED);
	const struct region_map *map = space_state_map(state);

	for (size_t i = 0; i < map->count; i++) {
		struct region part = region_clip(&map->regions[i], start_addr, end_addr);

		for (uint64_t window = page_window(part.first_page);
		     part.page_count &&
		     window <= page_window(part.first_page + part.page_count - 1);
		     window++) {
			page_set_add(&removed, window, region_mask(&part, window));
			page_set_add(&loaded, window, region_mask(&part, window));
			page_set_remove(&bad, window, region_mask(&part, window));
		}
	}
}

/* The child has the pages that the parent had, and is owed the rest. */
static struct space_state *apply_fork(struct space_state *parent, int uffd,
				      struct state_store *store, struct error *err)
{
	struct space_state *child =
		store ? store->create(store, uffd, parent, err) :
			sparse_allocate(space_state_bytes(parent->page_count), err);

	if (!child)
		return NULL;
	child->uffd = uffd;
	child->features = parent->features;
	child->page_count = parent->page_count;
	child->start_ns = monotonic_ns();
	memcpy(&child->layouts[0], current(parent), offsetof(struct layout, map));
	copy_map(&child->layouts[0].map, space_state_map(parent));
	for (enum space_state_pages which = SET_LOADED; which <= SET_REMOVED; which++) {
		struct page_set from = space_state_pages(parent, which),
				to = space_state_pages(child, which);
		struct page_set bad = space_state_pages(parent, SET_BAD);

		/* Poison is in the page tables, which a child does not get for shared memory. */
		for (uint64_t window = 0; window < from.window_count; window++)
			page_set_add(&to, window,
				     page_set_get(&from, window) & ~page_set_get(&bad, window));
	}
	return child;
}

/* Applies the first `count` moves, unless they have been. */
static int apply_moves(struct space_state *state, size_t count, struct error *err)
{
	for (size_t i = 0; i < count; i++) {
		struct layout *next = draft(state);
		struct move *move = &next->moves[i];

		if (move->applied)
			continue;
		if (region_map_move(&next->map, space_state_map(state), move->from, move->to,
				    move->size_bytes, err))
			return -1;
		move->applied = true;
		commit(state, NULL);
	}
	return 0;
}

int space_state_finish_moves(struct space_state *state, struct error *err)
{
	int result = apply_moves(state, current(state)->move_count, err);
	struct layout *next = draft(state);

	copy_map(&next->map, space_state_map(state));
	next->move_count = 0;
	commit(state, NULL);
	return result;
}

static bool overlap(uint64_t a, uint64_t a_bytes, uint64_t b, uint64_t b_bytes)
{
	return a < b + b_bytes && b < a + a_bytes;
}

/* Applies the moves from or to a range, with all before them, out of the first `count`. */
static int apply_moves_at(struct space_state *state, size_t count, uint64_t addr,
			  uint64_t size_bytes, struct error *err)
{
	for (; count; count--) {
		const struct move *move = &current(state)->moves[count - 1];

		if (overlap(addr, size_bytes, move->from, move->size_bytes) ||
		    overlap(addr, size_bytes, move->to, move->size_bytes))
			break;
	}
	return apply_moves(state, count, err);
}

static int apply_remap(struct space_state *state, const struct uffd_msg *event, struct error *err)
{
	struct move move = { event->arg.remap.from, event->arg.remap.to, event->arg.remap.len,
			     false };
	struct layout *next;

	if (current(state)->move_count == MAX_MOVES && space_state_finish_moves(state, err))
		return -1;
	next = draft(state);
	if (state->features & UFFD_FEATURE_EVENT_UNMAP) {
		next->moves[next->move_count++] = move;
		copy_map(&next->map, space_state_map(state));
	} else if (region_map_move(&next->map, space_state_map(state), move.from, move.to,
				   move.size_bytes, err)) {
		return -1;
	}
	commit(state, event);
	return 0;
}

/* Drafts the layout once the old address of a move, or its tail, is unmapped from `start`. */
static int end_move(struct space_state *state, size_t i, uint64_t start, struct error *err)
{
	struct move move = current(state)->moves[i];
	uint64_t now_at = move.applied ? move.to : move.from;
	struct layout *next;

	if (apply_moves_at(state, i, move.from, move.size_bytes, err) ||
	    apply_moves_at(state, i, move.to, move.size_bytes, err))
		return -1;
	next = draft(state);
	if (start > move.from) {
		next->moves[i].size_bytes = start - move.from;
		return region_map_unmap(&next->map, space_state_map(state),
					now_at + start - move.from, now_at + move.size_bytes, err);
	}
	memmove(&next->moves[i], &next->moves[i + 1], (--next->move_count - i) * sizeof(move));
	return region_map_move(&next->map, space_state_map(state), move.from, move.to,
			       move.applied ? 0 : move.size_bytes, err);
}

static int apply_unmap(struct space_state *state, const struct uffd_msg *event, struct error *err)
{
	uint64_t start = event->arg.remove.start, end = event->arg.remove.end;
	const struct layout *now = current(state);
	size_t i = 0;
	int result;

	while (i < now->move_count &&
	       (start < now->moves[i].from || end != now->moves[i].from + now->moves[i].size_bytes))
		i++;
	if (i < now->move_count) {
		result = end_move(state, i, start, err);
	} else {
		result = apply_moves_at(state, i, start, end - start, err);
		if (!result)
			result = region_map_unmap(&draft(state)->map, space_state_map(state), start,
						  end, err);
	}
	if (!result)
		commit(state, event);
	return result;
}

static void wipe(struct space_state *state, unsigned int place)
{
	__atomic_store_n(&state->inbox[place].event, 0, __ATOMIC_SEQ_CST);
	state->version &= 1;
}

int space_state_settle(struct space_state *state, struct state_store *store,
		       struct space_state **children, size_t *child_count, struct error *err)
{
	int result = 0;

	*child_count = 0;
	if (state->version >> 1)
		wipe(state, (state->version >> 1) - 1);
	for (unsigned int place = 0; place < INBOX_MESSAGES; place++) {
		const struct uffd_msg *message = &state->inbox[place];
		struct space_state *child = NULL;

		switch (message->event) {
		case 0:
			continue;
		case UFFD_EVENT_REMOVE:
			result |= apply_moves_at(
				state, current(state)->move_count, message->arg.remove.start,
				message->arg.remove.end - message->arg.remove.start, err);
			apply_remove(state, message->arg.remove.start, message->arg.remove.end);
			break;
		case UFFD_EVENT_UNMAP:
			result |= apply_unmap(state, message, err);
			break;
		case UFFD_EVENT_REMAP:
			result |= apply_remap(state, message, err);
			break;
		case UFFD_EVENT_FORK:
			/* On failure its descriptor stays open, so it waits and reads no zeros. */
			child = apply_fork(state, (int)message->arg.fork.ufd, store, err);
			result |= child ? 0 : -1;
			break;
		default:
			break;
		}
		wipe(state, place);
		if (child && store)
			store->publish(store, child);
		if (child)
			children[(*child_count)++] = child;
	}
	return result;
}
