#include "vmm/ram.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

static int map_without_pager(struct ram *ram, enum memory_kind kind, uint64_t size_bytes, int fd,
			     struct error *err)
{
	ram->memory = (struct lazy_memory){ .size_bytes = size_bytes,
					    .uffd.fd = -1,
					    .fence = FENCE_INITIALIZER };
	ram->kind = kind;
	ram->memory.host = memory_map(kind, size_bytes, fd, err);
	return ram->memory.host ? page_set_init(&ram->bad, size_bytes / PAGE_BYTES, err) : -1;
}

int ram_create(struct ram *ram, uint64_t size_bytes, bool huge, struct error *err)
{

	if (map_without_pager(ram, huge ? MEMORY_HUGE : MEMORY_PRIVATE, size_bytes, -1, err))
		return -1;
	madvise(ram->memory.host, size_bytes, MADV_HUGEPAGE);
	return 0;
}

static int map_raw(struct ram *ram, const char *path, uint64_t size_bytes, struct error *err)
{
	int fd = open(path, O_RDONLY | O_CLOEXEC);
	int result = fd < 0 ? fail_errno(err, "cannot open %s", path) :
			      map_without_pager(ram, MEMORY_FILE, size_bytes, fd, err);

	close_if_open(fd);
	return result;
}

int ram_restore(struct ram *ram, struct snapshot *snapshot, const struct strategy *strategy,
		struct error *err)
{
	struct client_config client = strategy->client;
	int fd;

	if (strategy->kind == MEMORY_FILE)
		return map_raw(ram, strategy->raw, snapshot->pages.page_count * PAGE_BYTES, err);
	if (snapshot_read_hot_set(snapshot, &ram->hot, err))
		return -1;
	for (size_t i = 0; strategy->exact && i < ram->hot.batch_count; i++)
		ram->hot.batches[i].load = ram->hot.batches[i].touched;
	if (strategy->learns && !(client.learner = ram->learner = learner_create(
					  &ram->hot, snapshot->pages.page_count, err)))
		return -1;
	ram->kind = strategy->kind;
	ram->pager = lazy_memory_pager(&snapshot->pages, &ram->hot, strategy->kind, &fd, err);
	if (!ram->pager ||
	    lazy_memory_start(&ram->memory, ram->pager, strategy->kind, fd,
			      strategy->discards ? UFFD_FEATURE_EVENT_REMOVE : 0, client, err))
		return -1;
	ram->bad = ledger_set(pager_ledger(ram->memory.client), SET_BAD);
	ram->removed = ledger_set(pager_ledger(ram->memory.client), SET_REMOVED);
	return 0;
}

void ram_free(struct ram *ram)
{
	if (!ram->memory.client)
		page_set_free(&ram->bad);
	lazy_memory_free(&ram->memory);
	pager_destroy(ram->pager);
	learner_destroy(ram->learner);
	hot_set_free(&ram->hot);
}

void ram_discard(struct ram *ram, uint64_t offset, uint64_t size_bytes)
{
	uint64_t unit_bytes = ram->kind == MEMORY_HUGE ? HUGE_PAGE_BYTES : PAGE_BYTES;
	uint64_t start = align_up(offset, unit_bytes),
		 end = align_down(offset + size_bytes, unit_bytes);

	/* A page of a raw file would come back as it is there. */
	if (start >= end || ram->kind == MEMORY_FILE ||
	    madvise(ram->memory.host + start, end - start, MADV_DONTNEED))
		return;
	fence_lift(&ram->memory.fence, (uintptr_t)ram->memory.host + start, end - start,
		   unit_bytes);
	/* A pager has heard of it from the kernel, unless it has finished or is just finishing. */
	for_each_window(window, start / PAGE_BYTES, end / PAGE_BYTES) {
		uint64_t mask = window_mask(window, start / PAGE_BYTES, end / PAGE_BYTES);

		page_set_remove(&ram->bad, window, mask);
		if (ram->pager)
			page_set_add(&ram->removed, window, mask);
	}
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
		.backing = ram->pager ? pager_get_source(ram->pager) : NULL,
		.bad = &ram->bad,
		.removed = &ram->removed,
	};
}

struct page_source *ram_capture(struct ram *ram, struct error *err)
{
	struct capture_spec spec = describe(ram);
	struct page_source *source = capture_open(&spec, err);

	page_source_put(spec.backing);
	return source;
}

int ram_get_trace(struct ram *ram, struct trace *trace, struct error *err)
{
	struct capture_spec spec = describe(ram);
	int result = ledger_copy_trace(pager_ledger(ram->memory.client), trace, NULL, err) ?:
			     capture_mark_writes(&spec, trace, err);

	page_source_put(spec.backing);
	return result;
}
