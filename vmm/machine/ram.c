#include "vmm/machine/ram.h"

#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "restore/pager/unshare.h"
#include "restore/tracking/live.h"
#include "restore/tracking/write-protect.h"

int ram_map(struct ram *ram, enum memory_kind kind, uint64_t size_bytes, int fd, struct error *err)
{
	ram->memory = (struct lazy_memory){
		.size_bytes = size_bytes, .kind = kind, .uffd.fd = -1, .fence = FENCE_INITIALIZER
	};
	if (tracker_init(&ram->tracker, &ram->memory, ram->tracking, err))
		return -1;
	ram->memory.host = memory_map(kind, size_bytes, fd, err);
	return ram->memory.host ? page_set_init(&ram->bad, size_bytes / PAGE_BYTES, err) : -1;
}

int ram_create(struct ram *ram, uint64_t size_bytes, bool huge, struct error *err)
{
	if (ram_map(ram, huge ? MEMORY_HUGE : MEMORY_PRIVATE, size_bytes, -1, err))
		return -1;
	madvise(ram->memory.host, size_bytes, MADV_HUGEPAGE);
	return 0;
}

/* Gives NULL in *share if the memory is not to be shared. */
static int open_share(struct page_source *source, const struct strategy *strategy,
		      struct share **share, struct error *err)
{
	*share = strategy->share;
	if (*share) {
		page_source_get(&strategy->share->pages);
		return 0;
	}
	if (strategy->kind == MEMORY_PRIVATE && strategy->finds_cache)
		return share_find(source, share, err);
	if (strategy->kind != MEMORY_SHARED)
		return 0;
	*share = share_open(source, strategy->client.record, err);
	if (*share)
		return share_start_collapsing(*share, err);
	/*
	 * With no room even for an empty cache, the pages are copied, as they are from a full one.
	 */
	return err->code == ENOSPC || err->code == EDQUOT ? 0 : -1;
}

static int start_pager(struct ram *ram, struct page_source *source, struct share *share,
		       const struct strategy *strategy, struct error *err)
{
	enum memory_kind kind = share			      ? MEMORY_SHARED :
				strategy->kind == MEMORY_HUGE ? MEMORY_HUGE :
								MEMORY_PRIVATE;
	enum tracking tracking = ram->tracking			     ?:
					 strategy->rewinds && !share ? TRACKING_UFFD :
								       TRACKING_OFF;
	uint64_t features = tracker_features(tracking, kind);
	struct client_config client = strategy->client;

	client.is_thrifty = ram->hot.is_broad && !share;
	if (strategy->learns) {
		client.learner = ram->learner = learner_create(&ram->hot, source->page_count, err);
		if (!ram->learner)
			return -1;
	}
	if (strategy->discards)
		features |= UFFD_FEATURE_EVENT_REMOVE;
	if (client.record)
		features |= UFFD_RECORDER_FEATURES;
	ram->pager = pager_create(share ? &share->pages : source, &ram->hot, err);
	if (!ram->pager ||
	    lazy_memory_start(&ram->memory, ram->pager, kind, share, features, client, err))
		return -1;
	ram->bad = space_state_pages(pager_client_state(ram->memory.client), SET_BAD);
	ram->removed = space_state_pages(pager_client_state(ram->memory.client), SET_REMOVED);
	if (tracker_init(&ram->tracker, &ram->memory, tracking, err))
		return -1;
	if (client.record && write_protect_is_asynchronous(&ram->memory)) {
		ram->recorder = recorder_create(&ram->tracker, &ram->vcpus, err);
		if (!ram->recorder)
			return -1;
	}
	return 0;
}

static void unshare_ram(void *argument)
{
	struct ram *ram = argument;
	struct error err;

	if (unshare_hot_set(&ram->memory, &ram->hot, unshare_limit_pages(&ram->memory), &err))
		ram->unshare_error = err;
}

int ram_load(struct ram *ram, struct page_source *source, const struct strategy *strategy,
	     struct error *err)
{
	struct share *share;
	int result = open_share(source, strategy, &share, err);

	if (!result)
		result = start_pager(ram, source, share, strategy, err);
	share_put(share);
	if (result || !ram->hot.batch_count)
		return result;
	ram->prefaulted = allocate(ram->hot.batch_count * sizeof(*ram->prefaulted), err);
	if (!ram->prefaulted)
		return -1;
	if (share && strategy->unshares)
		return thread_start(&ram->unsharer, "unshare", unshare_ram, ram, err);
	return 0;
}

int ram_wait(struct ram *ram, struct error *err)
{
	thread_join(&ram->unsharer);
	if (!ram->unshare_error.code)
		return 0;
	*err = ram->unshare_error;
	return -1;
}

int ram_restore(struct ram *ram, struct snapshot *snapshot, const struct strategy *strategy,
		struct error *err)
{
	if (snapshot_read_hot_set(snapshot, &ram->hot, err))
		return -1;
	return ram_load(ram, &snapshot->pages, strategy, err);
}

void ram_abandon(struct ram *ram)
{
	struct page_source *source = ram->pager ? pager_get_source(ram->pager) : NULL;

	page_source_abandon(source);
	page_source_put(source);
}

void ram_free(struct ram *ram)
{
	thread_join(&ram->unsharer);
	if (!ram->memory.client)
		page_set_free(&ram->bad);
	rewinder_destroy(ram->rewinder);
	lazy_memory_free(&ram->memory);
	pager_destroy(ram->pager);
	recorder_destroy(ram->recorder);
	free(ram->prefaulted);
	tracker_free(&ram->tracker);
	learner_destroy(ram->learner);
	hot_set_free(&ram->hot);
}

int ram_prepare_rewind(struct ram *ram, uint64_t keep_bytes, struct error *err)
{
	struct page_source *source;

	if (ram->rewinder)
		return 0;
	source = pager_get_source(ram->pager);
	ram->rewinder = rewinder_create(&ram->memory, source, keep_bytes, err);
	page_source_put(source);
	return ram->rewinder ? 0 : -1;
}

int ram_rewind(struct ram *ram, int vm_fd, struct rewind_totals *totals, struct error *err)
{
	recorder_collect(ram->recorder);
	return tracker_undo(&ram->tracker, vm_fd, ram->rewinder, totals, err);
}

bool ram_discard(struct ram *ram, uint64_t offset, uint64_t size_bytes)
{
	uint64_t unit_bytes = ram->memory.kind == MEMORY_HUGE ? HUGE_PAGE_BYTES : PAGE_BYTES;
	uint64_t start = align_up(offset, unit_bytes),
		 end = align_down(offset + size_bytes, unit_bytes);
	struct error ignored;

	/* A page of a raw file would come back as it is there. */
	if (start >= end || ram->memory.kind == MEMORY_FILE)
		return false;
	tracker_note_change(&ram->tracker, start, end - start);
	if (lazy_memory_discard(&ram->memory, start / PAGE_BYTES, end / PAGE_BYTES, &ignored))
		return false;
	fence_lift(&ram->memory.fence, (uintptr_t)ram->memory.host + start, end - start,
		   unit_bytes);
	/* A pager has heard of it from the kernel, unless it has finished or is just finishing. */
	for_each_window(window, start / PAGE_BYTES, end / PAGE_BYTES) {
		uint64_t mask = window_mask(window, start / PAGE_BYTES, end / PAGE_BYTES);

		page_set_remove(&ram->bad, window, mask);
		if (ram->pager)
			page_set_add(&ram->removed, window, mask);
	}
	return end - start == size_bytes;
}

int ram_clear(struct ram *ram, struct error *err)
{
	ram_discard(ram, 0, ram->memory.size_bytes);

	return ram->pager ? pager_wait_until_loaded(ram->memory.client, err) : 0;
}

/* Holds a reference to the backing. */
static struct capture_spec describe(struct ram *ram)
{
	return (struct capture_spec){
		.memory = ram->memory.host,
		.page_count = ram->memory.size_bytes / PAGE_BYTES,
		.kind = ram->memory.kind,
		.backing = ram->pager ? pager_get_source(ram->pager) : NULL,
		.bad = &ram->bad,
		.removed = &ram->removed,
	};
}

struct page_source *ram_capture(struct ram *ram, const struct page_set *changed,
				enum capture_way way, struct error *err)
{
	struct capture_spec spec = describe(ram);
	struct page_source *source;

	spec.changed = changed;
	if (way == CAPTURE_STILL)
		source = capture_open(&spec, err);
	else
		source = live_open(&ram->memory, &spec, way == CAPTURE_LENT, err);
	page_source_put(spec.backing);
	return source;
}

/* The pages that were copied ahead count as written, so they are compared with the cache. */
static int drop_unchanged(struct ram *ram, struct error *err)
{
	struct capture_spec spec = describe(ram);
	struct page_set copies;
	int result = page_set_init(&copies, spec.page_count, err);

	if (!result) {
		unshare_find_copies(&ram->memory, &ram->hot, &copies);
		result = capture_drop_unchanged(&spec, &copies, &ram->tracker.changed, err);
	}
	page_set_free(&copies);
	page_source_put(spec.backing);
	return result;
}

int ram_take_changes(struct ram *ram, int vm_fd, struct page_set *taken, bool live,
		     struct error *err)
{
	recorder_collect(ram->recorder);
	if (tracker_collect(&ram->tracker, vm_fd, live, err))
		return -1;
	if (taken) {
		if (ram->tracker.has_copies && drop_unchanged(ram, err))
			return -1;
		tracker_take(&ram->tracker, taken);
	}
	return live ? tracker_ready_for_live(&ram->tracker, vm_fd, err) : 0;
}

int ram_get_trace(struct ram *ram, struct trace *trace, struct error *err)
{
	struct capture_spec spec = describe(ram);
	int result =
		space_state_copy_trace(pager_client_state(ram->memory.client), trace, NULL, err);

	if (!result)
		result = capture_mark_writes(&spec, recorder_collect(ram->recorder), trace, err);

	page_source_put(spec.backing);
	return result;
}
