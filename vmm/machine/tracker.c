/*
 * There are two ways to see writes: asynchronous write protection by userfaultfd, and KVM's log.
 * Both slow the guest down, so they begin as late as they can. A guest that was booted has no
 * snapshot to count from. A clone has, and what it has written since is what it no longer shares.
 * So both are "lazy" until their first save, and only a private restore is watched from its start.
 */
#include "vmm/machine/tracker.h"

#include "restore/tracking/pagemap.h"
#include "restore/tracking/write-protect.h"
#include "vmm/machine/slots.h"

struct tracker_ops {
	enum tracking way;
	bool has_begun;
	/*
	 * Adds the writes since the last call to `changed`. It may hand over to other operations.
	 */
	int (*collect)(struct tracker *tracker, int vm_fd, bool live, struct error *err);
};

const char *const tracking_names[] = {
	[TRACKING_OFF] = "off", [TRACKING_UFFD] = "uffd", [TRACKING_KVM] = "kvm", NULL
};

static int collect_nothing(struct tracker *tracker, int vm_fd, bool live, struct error *err)
{
	return 0;
}

static int collect_unprotected(struct tracker *tracker, int vm_fd, bool live, struct error *err)
{
	return pagemap_take_written(tracker->memory, &tracker->changed, err);
}

static int collect_log(struct tracker *tracker, int vm_fd, bool live, struct error *err)
{
	return slots_take_log(vm_fd, tracker->memory, &tracker->changed, err);
}

static const struct tracker_ops off = { TRACKING_OFF, false, collect_nothing };
static const struct tracker_ops uffd = { TRACKING_UFFD, true, collect_unprotected };
static const struct tracker_ops kvm = { TRACKING_KVM, true, collect_log };

/* If this fails, writes would go unseen, so there is an end to tracking them. */
static int turn_to_kvm(struct tracker *tracker, int vm_fd, struct error *err)
{
	int result = slots_set(vm_fd, tracker->memory, true, err);

	tracker->ops = result ? &off : &kvm;
	return result;
}

static int begin_log(struct tracker *tracker, int vm_fd, bool live, struct error *err)
{
	if (turn_to_kvm(tracker, vm_fd, err))
		return -1;
	if (!tracker->memory->share)
		return 0;
	return pagemap_find_present(tracker->memory, &tracker->changed, err);
}

static int begin_protection(struct tracker *tracker, int vm_fd, bool live, struct error *err)
{
	if ((live && !tracker->memory->share) ||
	    write_protect_start_asynchronous(tracker->memory, err))
		return begin_log(tracker, vm_fd, live, err);
	tracker->ops = &uffd;
	return collect_unprotected(tracker, vm_fd, live, err);
}

static const struct tracker_ops lazy_uffd = { TRACKING_UFFD, false, begin_protection };
static const struct tracker_ops lazy_kvm = { TRACKING_KVM, false, begin_log };

uint64_t tracker_features(enum tracking tracking, enum memory_kind kind)
{
	if (!tracking || kind == MEMORY_HUGE)
		return 0;
	return UFFD_WRITE_FEATURES | (tracking == TRACKING_UFFD ? UFFD_FEATURE_WP_ASYNC : 0);
}

static const struct tracker_ops *choose(const struct lazy_memory *memory, enum tracking tracking)
{
	/* KVM's log has an entry for each 4 KiB, where the page tables have one for 2 MiB. */
	bool logs = tracking == TRACKING_KVM || memory->kind == MEMORY_HUGE ||
		    (memory->client && !write_protect_is_asynchronous(memory));

	if (!tracking)
		return &off;
	if (!memory->client || memory->share)
		return logs ? &lazy_kvm : &lazy_uffd;
	return logs ? &kvm : &uffd;
}

int tracker_init(struct tracker *tracker, struct lazy_memory *memory, enum tracking tracking,
		 struct error *err)
{
	uint64_t page_count = memory->size_bytes / PAGE_BYTES;

	tracker->memory = memory;
	tracker->ops = choose(memory, tracking);
	if (tracking && page_set_init(&tracker->changed, page_count, err))
		return -1;
	return memory->client ? page_set_init(&tracker->written, page_count, err) : 0;
}

void tracker_free(struct tracker *tracker)
{
	page_set_free(&tracker->changed);
	page_set_free(&tracker->written);
}

enum tracking tracker_way(const struct tracker *tracker)
{
	return tracker->ops->way;
}

int tracker_set_slots(const struct tracker *tracker, int vm_fd, struct error *err)
{
	return slots_set(vm_fd, tracker->memory, tracker->ops == &kvm, err);
}

void tracker_note_change(struct tracker *tracker, uint64_t offset, uint64_t size_bytes)
{
	uint64_t first = offset / PAGE_BYTES, end = howmany(offset + size_bytes, PAGE_BYTES);

	if (tracker->ops != &off)
		page_set_add_range(&tracker->changed, first, end);
	if (tracker->memory->client)
		page_set_add_range(&tracker->written, first, end);
}

void tracker_note_write(struct tracker *tracker, uint64_t offset, uint64_t size_bytes)
{
	if (tracker->ops == &kvm)
		tracker_note_change(tracker, offset, size_bytes);
}

int tracker_check(const struct tracker *tracker, const char *what, struct error *err)
{
	if (tracker->ops == &off)
		return fail(
			err, ENOTSUP,
			"%s needs writes to be tracked; start the guest with --control, and without --track-writes off",
			what);
	return 0;
}

int tracker_check_live(const struct tracker *tracker, struct error *err)
{
	if (tracker_check(tracker, "a live snapshot", err))
		return -1;
	if (tracker->memory->kind == MEMORY_HUGE)
		return fail(
			err, ENOTSUP,
			"a live snapshot protects 4 KiB pages; leave out --live, or start the guest without --huge-pages");
	return 0;
}

int tracker_check_rewind(const struct tracker *tracker, struct error *err)
{
	return tracker->memory->share ? 0 : tracker_check(tracker, "a rewind", err);
}

int tracker_collect(struct tracker *tracker, int vm_fd, bool live, struct error *err)
{
	const struct tracker_ops *ops = tracker->ops;

	if (ops->collect(tracker, vm_fd, live, err)) {
		tracker->ops = &off;
		return -1;
	}
	tracker->has_copies |= ops->way && !ops->has_begun && tracker->memory->share;
	return 0;
}

void tracker_take(struct tracker *tracker, struct page_set *taken)
{
	struct page_set *changed = &tracker->changed;

	if (!tracker->ops->has_begun)
		return;
	/* A rewind will need them too, unless it can tell them by their not being shared. */
	if (tracker->memory->client && !tracker->memory->share)
		page_set_join(&tracker->written, changed);
	page_set_move(taken, changed);
	tracker->has_copies = false;
}

void tracker_put_back(struct tracker *tracker, struct page_set *taken)
{
	if (tracker->ops->has_begun)
		page_set_move(&tracker->changed, taken);
}

/* The memory's one userfaultfd is needed to see writes before they happen, so KVM takes over. */
int tracker_ready_for_live(struct tracker *tracker, int vm_fd, struct error *err)
{
	if (tracker->ops != &kvm && turn_to_kvm(tracker, vm_fd, err))
		return -1;
	return write_protect_make_synchronous(tracker->memory, err);
}

/*
 * A clone holds copies of pages that it may never have written to. The kernel's zero page counts as
 * one, since to split a huge page puts that in place of any page that was filled with zeros.
 */
int tracker_find_since_restore(const struct tracker *tracker, struct page_set *changed,
			       struct page_set *doubtful, struct error *err)
{
	const struct share *share = tracker->memory->share;

	/* Without a filled cache, to settle a discarded page might take a download. */
	page_set_join(share && share->filled ? doubtful : changed, &tracker->written);
	if (share)
		return pagemap_find_present(tracker->memory, doubtful, err);
	page_set_join(changed, &tracker->changed);
	return 0;
}

static int find_written(struct tracker *tracker, int vm_fd, struct error *err)
{
	if (tracker->ops == &kvm && !tracker->memory->share)
		return slots_take_log(vm_fd, tracker->memory, &tracker->written, err);
	return pagemap_find_written(tracker->memory, &tracker->written, err);
}

int tracker_undo(struct tracker *tracker, int vm_fd, struct rewinder *rewinder,
		 struct rewind_totals *totals, struct error *err)
{
	if (find_written(tracker, vm_fd, err))
		return -1;
	return rewinder_run(rewinder, &tracker->written,
			    tracker->ops->has_begun ? &tracker->changed : NULL, totals, err);
}
