#include "restore/pager/space.h"

#include <string.h>
#include <sys/mman.h>

void space_init(struct space *space, struct space_state *state, const struct extents *extents)
{
	const struct region_map *map = space_state_map(state);

	*space = (struct space){
		.state = state,
		.uffd = { .fd = state->uffd, .features = state->features },
		.loaded = space_state_pages(state, SET_LOADED),
		.bad = space_state_pages(state, SET_BAD),
		.removed = space_state_pages(state, SET_REMOVED),
		.extents = extents,
		/* The writer has come for a fault, and faults go first. */
		.lock = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP,
	};
	/* To copy from unmapped pages, the kernel takes a huge page beyond those reserved. */
	for (const struct region *region = map->regions; region < map->regions + map->count;
	     region++) {
		if (region->huge && !madvise(zero_block, sizeof(zero_block), MADV_POPULATE_READ))
			break;
	}
}

static bool has_events(const struct space *space)
{
	return space->uffd.features & UFFD_EVENTS;
}

static const struct region_map *hold_still(struct space *space)
{
	pthread_rwlock_rdlock(&space->lock);
	return space_state_map(space->state);
}

static void let_go(struct space *space)
{
	pthread_rwlock_unlock(&space->lock);
}

void space_reserve(struct space *space, bool reserved)
{
	pthread_rwlock_wrlock(&space->lock);
	space->reserved = reserved;
	space->reserver = pthread_self();
	let_go(space);
}

static int fail_with(int64_t code, const char *what, struct error *err)
{
	errno = code == -ENOSPC ? ESRCH : (int)-code;
	return fail_errno(err, "cannot %s", what);
}

/* Like hold_still(), for those who go by addresses. Call let_go() even if this fails. */
static int hold_settled(struct space *space, const struct region_map **map, struct error *err)
{
	*map = hold_still(space);
	if (space->reserved && !pthread_equal(space->reserver, pthread_self()))
		return fail_with(-EAGAIN, "use memory that is being put back", err);
	return space_state_has_moves(space->state) ?
		       fail_with(-EAGAIN, "use memory that is being moved", err) :
		       0;
}

int space_read(struct space *space, struct state_store *store, struct uffd_messages *messages,
	       struct error *err)
{
	struct uffd_msg *inbox = has_events(space) ? space->state->inbox : messages->faults;
	int count, result = 0;

	messages->fault_count = messages->child_count = 0;
	if (has_events(space)) {
		pthread_rwlock_wrlock(&space->lock);
		/* So that the kernel need not fault the inbox in, and be killed at it. */
		inbox->event = 0;
	} else {
		hold_still(space);
	}
	count = uffd_read(&space->uffd, inbox, INBOX_MESSAGES);
	for (int i = 0; i < count; i++) {
		if (inbox[i].event == UFFD_EVENT_PAGEFAULT)
			messages->faults[messages->fault_count++] = inbox[i];
	}
	if (has_events(space))
		result = space_state_settle(space->state, store, messages->children,
					    &messages->child_count, err);
	if (!result && space_state_has_moves(space->state) &&
	    uffd_probe(&space->uffd) == UFFD_OWNER_STEADY)
		result = space_state_finish_moves(space->state, err);
	let_go(space);

	messages->more = count == INBOX_MESSAGES;
	/* With no descriptor to spare for a forked child, its event stays in the queue. */
	if (count == -EMFILE || count == -ENFILE || count == -ENOMEM)
		count = -EAGAIN;
	return count < 0 ? fail_with(count, "read the userfaultfd", err) : result;
}

/* Adjacent pages that are filled in the same way. */
struct run {
	enum uffd_fill how;
	uint64_t first_page, page_count;
	const uint8_t *bytes;
	_Atomic uint64_t *counter; /* NULL for pages that were counted already */
};

static int fill_run(struct space *space, const struct region *region, const struct run *run,
		    uint64_t *installed, struct error *err)
{
	uint64_t unit = region->huge ? HUGE_PAGE_PAGES : 1, step = run->page_count;
	bool looked_again = false;

	for (uint64_t done = 0; done < run->page_count;) {
		uint64_t page = run->first_page + done, count = MIN(step, run->page_count - done);
		int64_t result = uffd_fill(&space->uffd, run->how, region_addr(region, page),
					   count * PAGE_BYTES, run->bytes + done * PAGE_BYTES);

		if (result == -ENOENT) {
			/*
			 * One call cannot span two of the kernel's mappings, so try one page. If
			 * its mapping is just being moved, that says EAGAIN. If not, the page is
			 * gone.
			 */
			done += looked_again ? unit : 0;
			looked_again = !looked_again;
			step = unit;
			continue;
		}
		if (result < 0 && result != -EEXIST)
			return fail_with(result, "install a page", err);
		/* EEXIST: another thread was faster. */
		count = result > 0 ? result / PAGE_BYTES : unit;
		if (result > 0 && run->counter) {
			*run->counter += count;
			*installed += count;
		}
		page_set_add_range(&space->loaded, page, page + count);
		looked_again = false;
		done += count;
	}
	return 0;
}

/* Takes the first run of like pages out of *mask. */
static struct run take_run(const struct space *space, uint64_t window, uint64_t *mask,
			   uint64_t written, const struct window_pages *pages)
{
	struct counters *counters = &space->state->counters;
	uint64_t mappable = space->extents ? *mask & pages->cached & ~written : 0;
	struct run run = { .how = UFFD_FILL_COPY,
			   .bytes = zero_block,
			   .counter = &counters->pages_zeroed };
	uint64_t zero = *mask & ~(pages->data | pages->bad), taken;
	unsigned int first = mask_first(*mask);

	if (mappable & page_bit(first)) {
		taken = mask_first_run(mappable);
		run.how = UFFD_FILL_CONTINUE;
		run.counter = &counters->pages_shared;
	} else if (pages->data & page_bit(first)) {
		taken = window_pages_first_run(pages, *mask & pages->data & ~mappable);
		run.bytes = pages->bytes[first];
		run.counter = &counters->pages_copied;
	} else if (pages->bad & page_bit(first)) {
		taken = mask_first_run(*mask & pages->bad);
		run.how = UFFD_FILL_POISON;
		run.counter = NULL;
	} else if (written & page_bit(first)) {
		taken = mask_first_run(zero & written);
	} else {
		taken = mask_first_run(zero & ~written);
		run.how = UFFD_FILL_ZERO;
	}
	*mask &= ~taken;
	run.first_page = window * WINDOW_PAGES + first;
	run.page_count = mask_count(taken);
	return run;
}

/* Returns the pages of mask that the kernel need not hear of. */
static uint64_t mark_bad(struct space *space, uint64_t window, uint64_t mask)
{
	space->state->counters.pages_poisoned +=
		mask_count(page_set_add(&space->bad, window, mask));
	if (space_can_poison(space))
		return 0;
	page_set_add(&space->loaded, window, mask);
	return mask;
}

int space_install(struct space *space, uint64_t window, uint64_t mask, uint64_t written,
		  const struct window_pages *pages, uint64_t *installed, struct error *err)
{
	const struct region_map *map;
	int result = hold_settled(space, &map, err);

	mask = result ? 0 : mask & ~page_set_get(&space->loaded, window);
	mask &= ~mark_bad(space, window, mask & pages->bad);
	for_each_region_in_window(region, map, window) {
		for (uint64_t rest = mask & region_mask(region, window); rest && !result;) {
			struct run run = take_run(space, window, &rest, written, pages);

			result = fill_run(space, region, &run, installed, err);
		}
	}
	let_go(space);
	return result;
}

static bool huge_page_is_loaded(const struct space *space, uint64_t window)
{
	for (uint64_t i = 0; i < HUGE_PAGE_WINDOWS; i++) {
		if (~page_set_get(&space->loaded, align_down(window, HUGE_PAGE_WINDOWS) + i))
			return false;
	}
	return true;
}

int space_install_huge(struct space *space, uint64_t window, uint8_t *bytes, bool bad,
		       uint64_t *installed, struct error *err)
{
	struct counters *counters = &space->state->counters;
	/* hugetlbfs has no zero page. */
	struct run run = {
		.how = bad ? UFFD_FILL_POISON : UFFD_FILL_COPY,
		.first_page = window * WINDOW_PAGES,
		.page_count = HUGE_PAGE_PAGES,
		.bytes = bytes ?: zero_block,
		.counter = bad	 ? NULL :
			   bytes ? &counters->pages_copied :
				   &counters->pages_zeroed,
	};
	const struct region_map *map;
	int result = hold_settled(space, &map, err);
	bool wanted = !result && !huge_page_is_loaded(space, window);

	for (uint64_t i = 0; wanted && i < HUGE_PAGE_WINDOWS; i++) {
		/* A hole can be punched in a part of a huge page. */
		for_each_bit(bit, bytes ? page_set_get(&space->removed, window + i) : 0)
			memset(bytes + i * WINDOW_BYTES + bit * PAGE_BYTES, 0, PAGE_BYTES);
		mark_bad(space, window + i, bad ? WHOLE_WINDOW : 0);
	}
	for_each_region_in_window(region, map, window) {
		if (wanted && (!bad || space_can_poison(space)))
			result = fill_run(space, region, &run, installed, err);
	}
	let_go(space);
	return result;
}

int space_forget(struct space *space, uint64_t first_page, uint64_t end_page, struct error *err)
{
	const struct region *region = space_state_map(space->state)->regions;

	if (madvise((void *)region_addr(region, first_page), (end_page - first_page) * PAGE_BYTES,
		    MADV_DONTNEED))
		return fail_errno(err, "cannot drop pages");
	/* That may have been an event, which has been applied by the time that we get the lock. */
	hold_still(space);
	for_each_window(window, first_page, end_page) {
		page_set_remove(&space->loaded, window, window_mask(window, first_page, end_page));
		page_set_remove(&space->removed, window, window_mask(window, first_page, end_page));
		page_set_remove(&space->bad, window, window_mask(window, first_page, end_page));
	}
	let_go(space);
	return 0;
}

uint64_t space_missing(struct space *space, uint64_t window, bool *huge)
{
	const struct region_map *map;
	uint64_t mapped = 0;

	*huge = false;
	if (extents_bypass_pager(space->extents, window))
		return 0;
	map = hold_still(space);
	for_each_region_in_window(region, map, window) {
		mapped |= region_mask(region, window);
		*huge = region->huge;
	}
	let_go(space);
	if (*huge)
		return huge_page_is_loaded(space, window) ? 0 : mapped;
	return mapped & ~page_set_get(&space->loaded, window);
}

/*
 * A loaded page faults if it came in just after the fault, and then this does nothing. Otherwise
 * its owner dropped it or the kernel unmapped it, most likely with those after it. So they are
 * filled in the same way, until one is there.
 */
static uint64_t count_alike(const struct space *space, const struct region *region,
			    const struct fault *fault)
{
	uint64_t window = page_window(fault->page), removed = page_set_get(&space->removed, window);
	uint64_t alike = page_set_get(&space->loaded, window) & ~page_set_get(&space->bad, window);

	/* In a complete part of a cache, only a window that is all zeros has holes. */
	if (extents_bypass_pager(space->extents, window))
		alike = WHOLE_WINDOW;
	if (space->extents)
		alike &= removed & page_bit(fault->page) ? removed : ~removed;
	else if (fault->minor)
		return 1;
	return mask_count(mask_first_run(alike & region_mask(region, window) &
					 ~mask_below(fault->page % WINDOW_PAGES)));
}

static int fill_without_source(struct space *space, const struct region *region,
			       const struct fault *fault, struct error *err)
{
	uint64_t unit_bytes = fault->huge ? HUGE_PAGE_BYTES : PAGE_BYTES, size_bytes = unit_bytes;
	uint64_t host_addr = align_down(fault->host_addr, unit_bytes);
	enum uffd_fill how = fault->huge ? UFFD_FILL_COPY : UFFD_FILL_ZERO;
	bool guarded = space->extents && region &&
		       !extents_bypass_pager(space->extents, page_window(fault->page));
	bool bad = region && page_set_has(&space->bad, fault->page);
	bool removed = region && page_set_has(&space->removed, fault->page);
	struct counters *counters = &space->state->counters;
	int64_t result;

	/*
	 * A page of a cache is unmapped when the kernel reclaims it or makes it huge, and has then
	 * not been dropped. That may have happened since the fault, so what kind of fault it was
	 * says nothing. A bad page may be in the file all the same.
	 */
	if (guarded ? !removed && !bad : fault->minor && !(space->extents && removed))
		how = UFFD_FILL_CONTINUE;
	else if (bad)
		how = UFFD_FILL_POISON;
	if (how == UFFD_FILL_POISON && !space_can_poison(space))
		return 0;
	if (region && !bad && !fault->huge)
		size_bytes *= count_alike(space, region, fault);

	result = uffd_fill(&space->uffd, how, host_addr, size_bytes, zero_block);
	if (result == -ENOENT)
		result = uffd_fill(&space->uffd, how, host_addr, unit_bytes, zero_block);
	/* A page that was ever in a cache stays there, so this one is zero. */
	if (result == -EFAULT && guarded) {
		how = UFFD_FILL_ZERO;
		result = uffd_fill(&space->uffd, how, host_addr, unit_bytes, NULL);
	}
	if (result > 0 && how != UFFD_FILL_POISON)
		*(how == UFFD_FILL_CONTINUE ? &counters->pages_shared : &counters->pages_zeroed) +=
			result / PAGE_BYTES;
	/* The page, its mapping or the page cache has changed. Faulting again will tell. */
	if (result > 0 || result == -EEXIST || result == -ENOENT ||
	    (fault->minor && result == -EFAULT))
		return 0;
	return fail_with(result, "install a page", err);
}

/* An address with no page is memory that the owner has added since, by mremap(), and is zero. */
int space_answer(struct space *space, struct fault *fault, struct error *err)
{
	const struct region_map *map;
	int result = hold_settled(space, &map, err);
	const struct region *region = region_map_find(map, fault->host_addr, &fault->page);

	fault->mapped = region;
	fault->huge = region && region->huge;
	if (fault->huge)
		fault->needs_loading =
			!fault->minor && !huge_page_is_loaded(space, page_window(fault->page));
	else
		fault->needs_loading =
			region && (!fault->minor || space->extents) &&
			!page_set_has(&space->loaded, fault->page) &&
			!extents_bypass_pager(space->extents, page_window(fault->page));
	if (!result && !fault->needs_loading)
		result = fill_without_source(space, region, fault, err);
	let_go(space);
	return result;
}

bool space_has_unpoisoned(const struct space *space)
{
	for (uint64_t window = 0; !space_can_poison(space) && window < space->bad.window_count;
	     window++) {
		if (page_set_get(&space->bad, window))
			return true;
	}
	return false;
}

/* The kernel refuses a whole range if the owner has mapped something else over a part of it. */
/* NOLINTNEXTLINE(misc-no-recursion): halves the range each time */
static bool unregister_range(const struct uffd *uffd, uint64_t host_addr, uint64_t count,
			     uint64_t unit_bytes)
{
	if (!uffd_unregister(uffd, host_addr, count * unit_bytes))
		return true;
	if (errno != EINVAL || count == 1)
		return errno != ENOMEM;
	return unregister_range(uffd, host_addr, count / 2, unit_bytes) &&
	       unregister_range(uffd, host_addr + count / 2 * unit_bytes, count - count / 2,
				unit_bytes);
}

int space_unregister(struct space *space, struct error *err)
{
	const struct region_map *map;
	int result = hold_settled(space, &map, err);

	for (const struct region *region = map->regions;
	     !result && region < map->regions + map->count; region++) {
		uint64_t unit = region->huge ? HUGE_PAGE_PAGES : 1;

		/* ENOMEM is also what the kernel says of an owner that has gone. */
		if (!unregister_range(&space->uffd, region->host_addr, region->page_count / unit,
				      unit * PAGE_BYTES) &&
		    uffd_probe(&space->uffd) != UFFD_OWNER_GONE)
			result = fail_with(-EAGAIN, "unregister the memory", err);
	}
	/* Not every kernel wakes all those who were waiting. */
	uffd_wake_all(&space->uffd);
	/* Memory that was just being moved or forked has got away. Its event is still to come. */
	if (!result && uffd_probe(&space->uffd) == UFFD_OWNER_CHANGING)
		result = fail_with(-EAGAIN, "unregister the memory", err);
	let_go(space);
	return result;
}
