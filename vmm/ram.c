#include "vmm/ram.h"

#include <inttypes.h>
#include <sys/mman.h>
#include <sys/uio.h>
#include <unistd.h>

static const struct ram no_ram = { .fence = FENCE_INITIALIZER, .uffd.fd = -1 };

/* KVM can map huge pages only if host and guest addresses are aligned alike. */
static int map(struct ram *ram, uint64_t size_bytes, struct error *err)
{
	uint8_t *start = mmap(NULL, size_bytes + HUGE_PAGE_BYTES, PROT_READ | PROT_WRITE,
			      MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
	size_t skip_bytes;

	if (start == MAP_FAILED)
		return fail(
			err, errno,
			"cannot map %" PRIu64
			" MiB of guest RAM; use less, or check ulimit -v and that vm.overcommit_memory is not 2",
			size_bytes / MIB);
	skip_bytes = align_up((uintptr_t)start, HUGE_PAGE_BYTES) - (uintptr_t)start;
	ram->host = start + skip_bytes;
	ram->size_bytes = size_bytes;
	if (skip_bytes)
		munmap(start, skip_bytes);
	munmap(ram->host + size_bytes, HUGE_PAGE_BYTES - skip_bytes);
	/* A core dump would hold the guest's secrets, and wait for pages that nobody can load. */
	madvise(ram->host, size_bytes, MADV_DONTDUMP);
	return 0;
}

int ram_create(struct ram *ram, uint64_t size_bytes, struct error *err)
{
	*ram = no_ram;
	if (map(ram, size_bytes, err))
		return -1;
	madvise(ram->host, size_bytes, MADV_HUGEPAGE);
	return page_set_init(&ram->bad, size_bytes / PAGE_BYTES, err);
}

int ram_restore(struct ram *ram, struct snapshot *snapshot, struct client_config config,
		struct error *err)
{
	struct region region = { .page_count = snapshot->pages.page_count };

	*ram = no_ram;
	if (snapshot_read_hot_set(snapshot, &ram->hot, err) ||
	    map(ram, region.page_count * PAGE_BYTES, err) ||
	    uffd_open(&ram->uffd, UFFD_FEATURE_POISON, err) ||
	    uffd_register(&ram->uffd, ram->host, ram->size_bytes, err))
		return -1;
	ram->pager = pager_create(&snapshot->pages, &ram->hot, err);
	if (!ram->pager)
		return -1;
	region.host_addr = (uintptr_t)ram->host;
	config.fence = &ram->fence;
	ram->client = pager_attach(ram->pager, &ram->uffd, &region, 1, &config, err);
	if (!ram->client)
		return -1;
	ram->bad = ledger_set(pager_ledger(ram->client), SET_BAD);
	return 0;
}

void ram_free(struct ram *ram)
{
	if (!ram->client)
		page_set_free(&ram->bad);
	if (ram->host) {
		pager_detach(ram->client);
		pager_destroy(ram->pager);
		munmap(ram->host, ram->size_bytes);
		uffd_close(&ram->uffd);
	}
	hot_set_free(&ram->hot);
}

bool ram_peek(const struct ram *ram, uint64_t gpa, void *data, size_t size_bytes)
{
	struct iovec to = { data, size_bytes }, from = { ram->host + gpa, size_bytes };

	return process_vm_readv(getpid(), &to, 1, &from, 1, 0) == (ssize_t)size_bytes;
}

/* Holds a reference to the backing. */
static struct capture_spec describe(struct ram *ram)
{
	return (struct capture_spec){
		.memory = ram->host,
		.page_count = ram->size_bytes / PAGE_BYTES,
		.backing = ram->pager ? pager_get_source(ram->pager) : NULL,
		.bad = &ram->bad,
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
	int result = ledger_copy_trace(pager_ledger(ram->client), trace, NULL, err) ?:
			     capture_mark_writes(&spec, trace, err);

	page_source_put(spec.backing);
	return result;
}
