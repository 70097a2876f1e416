#include "restore/memory.h"

#include <fcntl.h>
#include <inttypes.h>
#include <linux/mman.h>
#include <sys/mman.h>
#include <unistd.h>

#include "restore/share/folder.h"

static uint8_t *map_huge(uint64_t size_bytes, struct error *err)
{
	void *host;

	if (size_bytes % HUGE_PAGE_BYTES) {
		error_set(err, EINVAL,
			  "huge pages need RAM that is a multiple of 2 MiB; do without them");
		return NULL;
	}
	/* They are reserved now, so that none can be lacking later. */
	host = mmap(NULL, size_bytes, PROT_READ | PROT_WRITE,
		    MAP_PRIVATE | MAP_ANONYMOUS | MAP_HUGETLB | MAP_HUGE_2MB, -1, 0);
	if (host != MAP_FAILED)
		return host;
	error_set(err, ENOMEM,
		  "there are not %" PRIu64
		  " free huge pages of 2 MiB; add that many to the sysctl vm.nr_hugepages",
		  size_bytes / HUGE_PAGE_BYTES);
	return NULL;
}

/* KVM can map huge pages only if host and guest addresses are aligned alike. */
static uint8_t *map_aligned(uint64_t size_bytes, int fd, struct error *err)
{
	uint8_t *start = mmap(NULL, size_bytes + HUGE_PAGE_BYTES, PROT_NONE,
			      MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
	size_t skip_bytes = align_up((uintptr_t)start, HUGE_PAGE_BYTES) - (uintptr_t)start;
	int flags = MAP_PRIVATE | MAP_FIXED | MAP_NORESERVE | (fd < 0 ? MAP_ANONYMOUS : 0);

	if (start == MAP_FAILED || mmap(start + skip_bytes, size_bytes, PROT_READ | PROT_WRITE,
					flags, fd, 0) == MAP_FAILED) {
		error_set(
			err, errno,
			"cannot map %" PRIu64
			" MiB of guest RAM; use less, or check ulimit -v and that vm.overcommit_memory is not 2",
			size_bytes / MIB);
		if (start != MAP_FAILED)
			munmap(start, size_bytes + HUGE_PAGE_BYTES);
		return NULL;
	}
	if (skip_bytes)
		munmap(start, skip_bytes);
	munmap(start + skip_bytes + size_bytes, HUGE_PAGE_BYTES - skip_bytes);
	return start + skip_bytes;
}

uint8_t *memory_map(enum memory_kind kind, uint64_t size_bytes, int fd, struct error *err)
{
	uint8_t *host = kind == MEMORY_HUGE ?
				map_huge(size_bytes, err) :
				map_aligned(size_bytes, kind == MEMORY_PRIVATE ? -1 : fd, err);

	if (host) {
		/* A core dump would hold secrets, and wait for pages that nobody can load. */
		madvise(host, size_bytes, MADV_DONTDUMP);
		/* A child would have no pager, and would read zeros. */
		madvise(host, size_bytes, MADV_DONTFORK);
	}
	return host;
}

struct pager *lazy_memory_pager(struct page_source *source, const struct hot_set *hot,
				enum memory_kind kind, int *fd, struct error *err)
{
	struct cache_file *file;
	struct pager *pager;

	*fd = -1;
	if (kind != MEMORY_SHARED)
		return pager_create(source, hot, err);
	file = share_open(source, err);
	if (!file)
		return NULL;
	*fd = file->fd;
	source = cache_open(source, file, err);
	pager = source ? pager_create(source, hot, err) : NULL;
	page_source_put(source);
	return pager;
}

int lazy_memory_start(struct lazy_memory *memory, struct pager *pager, enum memory_kind kind,
		      int fd, uint64_t more_features, struct client_config config,
		      struct error *err)
{
	uint64_t minor = kind == MEMORY_SHARED ? UFFD_FEATURE_MINOR_SHMEM : 0;
	struct region region = { .page_count = pager_page_count(pager),
				 .huge = kind == MEMORY_HUGE };

	*memory = (struct lazy_memory){ .size_bytes = region.page_count * PAGE_BYTES,
					.uffd.fd = -1,
					.fence = FENCE_INITIALIZER };
	memory->host = memory_map(kind, memory->size_bytes, fd, err);
	if (!memory->host ||
	    uffd_open(&memory->uffd, UFFD_FEATURE_POISON | minor | more_features, err))
		return -1;
	if (minor & ~memory->uffd.features)
		return fail(
			err, ENOTSUP,
			"this kernel's userfaultfd has no minor faults, so pages cannot be shared; do without");
	if (uffd_register(&memory->uffd, memory->host, memory->size_bytes, err))
		return -1;
	if (memory->uffd.features & UFFD_FEATURE_PAGEFAULT_FLAG_WP &&
	    pipe2(memory->write_faults, O_CLOEXEC | O_NONBLOCK))
		return fail_errno(err, "cannot make a pipe");
	config.write_fault_fd = memory->write_faults[1];
	region.host_addr = (uintptr_t)memory->host;
	config.fence = &memory->fence;
	config.shared = minor;
	memory->client = pager_attach(pager, &memory->uffd, &region, 1, &config, err);
	return memory->client ? 0 : -1;
}

void lazy_memory_free(struct lazy_memory *memory)
{
	if (!memory->host)
		return;
	pager_detach(memory->client);
	munmap(memory->host, memory->size_bytes);
	uffd_close(&memory->uffd);
	for (int i = 0; i < 2 && memory->write_faults[i]; i++)
		close(memory->write_faults[i]);
}
