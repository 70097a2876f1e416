#include "restore/pager/memory.h"

#include <fcntl.h>
#include <inttypes.h>
#include <sched.h>
#include <sys/mman.h>
#include <unistd.h>

static uint8_t *map_huge(uint64_t size_bytes, struct error *err)
{
	void *host;

	if (size_bytes % HUGE_PAGE_BYTES) {
		error_set(
			err, EINVAL,
			"huge pages need RAM that is a multiple of 2 MiB; change its size, or do not use huge pages");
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

static int refuse_mapping(uint64_t size_bytes, struct error *err)
{
	return fail(
		err, errno,
		"cannot map %" PRIu64
		" MiB of guest RAM; use less, or check ulimit -v and that vm.overcommit_memory is not 2",
		size_bytes / MIB);
}

static void keep_private(uint8_t *host, uint64_t size_bytes)
{
	/* A core dump would hold secrets, and wait for pages that nobody can load. */
	madvise(host, size_bytes, MADV_DONTDUMP);
	/* A child would have no pager, and would read zeros. */
	madvise(host, size_bytes, MADV_DONTFORK);
}

uint8_t *memory_map(enum memory_kind kind, uint64_t size_bytes, int fd, struct error *err)
{
	uint8_t *host;

	if (kind == MEMORY_HUGE)
		host = map_huge(size_bytes, err);
	else if (!(host = map_aligned(size_bytes, MAP_PRIVATE, kind == MEMORY_PRIVATE ? -1 : fd)))
		refuse_mapping(size_bytes, err);
	if (host)
		keep_private(host, size_bytes);
	return host;
}

static uint8_t *extent_host(const struct lazy_memory *memory, const struct extent *extent)
{
	return memory->host + extent->first_page * PAGE_BYTES;
}

static uint64_t extent_bytes(const struct extent *extent)
{
	return (extent->end_page - extent->first_page) * PAGE_BYTES;
}

static int map_extent(struct lazy_memory *memory, const struct extent *extent, struct error *err)
{
	bool zero = extent->kind == EXTENT_ZERO;

	if (mmap(extent_host(memory, extent), extent_bytes(extent), PROT_READ | PROT_WRITE,
		 MAP_PRIVATE | MAP_FIXED | MAP_NORESERVE | (zero ? MAP_ANONYMOUS : 0),
		 zero ? -1 : memory->share->layers[extent->layer].file->fd,
		 zero ? 0 : extent->first_page * PAGE_BYTES) == MAP_FAILED)
		return refuse_mapping(memory->size_bytes, err);
	return 0;
}

/* Maps the cache of the oldest file, and over it whatever comes from elsewhere. */
static int map_shared(struct lazy_memory *memory, struct error *err)
{
	const struct share *share = memory->share;
	uint64_t page_count = memory->size_bytes / PAGE_BYTES;
	size_t oldest = share->layer_count - 1;

	if (page_set_init(&memory->own_blocks, howmany(page_count, HUGE_PAGE_PAGES), err))
		return -1;
	memory->host =
		memory_map(MEMORY_SHARED, memory->size_bytes, share->layers[oldest].file->fd, err);
	if (!memory->host)
		return -1;
	for_each_extent(extent, &share->extents) {
		if ((extent->kind == EXTENT_ZERO || extent->layer != oldest) &&
		    map_extent(memory, extent, err))
			return -1;
	}
	keep_private(memory->host, memory->size_bytes);
	return 0;
}

/* To ask for minor or write faults stops the kernel from mapping the pages around a fault. */
static int register_extent(struct lazy_memory *memory, const struct uffd *uffd,
			   const struct extent *extent, struct error *err)
{
	uint8_t *host = extent_host(memory, extent);
	uint64_t modes = (extent->kind == EXTENT_DIRECT ? UFFDIO_REGISTER_MODE_MISSING : 0) |
			 (memory->sees_all_writes ? UFFDIO_REGISTER_MODE_WP : 0);

	if (extent->kind == EXTENT_GUARDED ||
	    (extent->kind == EXTENT_DIRECT && memory->guards_direct))
		return uffd_register(uffd, host, extent_bytes(extent), err);
	return modes ? uffd_register_for(uffd, host, extent_bytes(extent), modes, err) : 0;
}

/* The pages from first_page on that are mapped alike. A block of our own is anonymous memory. */
static struct extent find_part(const struct lazy_memory *memory, uint64_t first_page,
			       uint64_t end_page)
{
	struct extent part = *extents_find(&memory->share->extents, page_window(first_page));
	bool owned = lazy_memory_owns_block(memory, page_window(first_page));
	uint64_t next = align_up(first_page + 1, HUGE_PAGE_PAGES);

	part.first_page = first_page;
	part.end_page = MIN(part.end_page, end_page);
	if (part.kind != EXTENT_DIRECT)
		return part;
	while (next < part.end_page && lazy_memory_owns_block(memory, page_window(next)) == owned)
		next += HUGE_PAGE_PAGES;
	part.end_page = MIN(part.end_page, next);
	part.kind = owned ? EXTENT_ZERO : EXTENT_DIRECT;
	return part;
}

static int register_range(struct lazy_memory *memory, const struct uffd *uffd, uint64_t first_page,
			  uint64_t end_page, struct error *err)
{
	while (first_page < end_page) {
		struct extent part = find_part(memory, first_page, end_page);

		if (register_extent(memory, uffd, &part, err))
			return -1;
		first_page = part.end_page;
	}
	return 0;
}

int lazy_memory_register(struct lazy_memory *memory, const struct uffd *uffd, struct error *err)
{
	if (!memory->share)
		return uffd_register(uffd, memory->host, memory->size_bytes, err);
	return register_range(memory, uffd, 0, memory->size_bytes / PAGE_BYTES, err);
}

/*
 * A page that is dropped from a direct extent would come back from the cache. Its owner waits until
 * the pager has read the event, so before the pager reads anything it asks for minor faults there.
 * With a filled cache no other message comes, and an owner that drops nothing never pays for this.
 * With any other the hot set has been mapped by then.
 */
static int guard_direct(struct lazy_memory *memory, struct error *err)
{
	int result = 0;

	pthread_mutex_lock(&memory->lock);
	if (!memory->guards_direct) {
		memory->guards_direct = true;
		result = lazy_memory_register(memory, &memory->uffd, err);
	}
	pthread_mutex_unlock(&memory->lock);
	return result;
}

/* The pager must be free to serve the faults of these writes. */
static void patch_window(struct lazy_memory *memory, uint64_t window, uint64_t mask,
			 const struct window_pages *pages)
{
	for_each_run(run, mask)
		window_pages_copy(pages, run,
				  memory->host + window * WINDOW_BYTES +
					  mask_first(run) * PAGE_BYTES);
}

/* For pages that have just been mapped. See share.h. */
static int patch(struct lazy_memory *memory, uint64_t first_page, uint64_t end_page,
		 struct error *err)
{
	struct share *share = memory->share;
	struct page_reader *reader = NULL;
	struct window_pages pages;
	int result = 0;

	if (!share || !cache_frozen_file(share->layers->source))
		return 0;
	for_each_window(window, first_page, end_page) {
		uint64_t mask = share_find_patches(share, window);

		if (mask)
			result = page_source_read(share->layers->source, &reader, window, mask,
						  &pages, err);
		if (result)
			break;
		patch_window(memory, window, mask, &pages);
	}
	page_reader_close(reader);
	return result;
}

int lazy_memory_start(struct lazy_memory *memory, struct pager *pager, enum memory_kind kind,
		      struct share *share, uint64_t more_features, struct client_config config,
		      struct error *err)
{
	uint64_t minor = share ? UFFD_FEATURE_MINOR_SHMEM : 0;
	struct region region = { .page_count = pager_page_count(pager),
				 .huge = kind == MEMORY_HUGE };

	*memory = (struct lazy_memory){ .size_bytes = region.page_count * PAGE_BYTES,
					.kind = kind,
					.uffd.fd = -1,
					.fence = FENCE_INITIALIZER,
					.share = share,
					.lock = PTHREAD_MUTEX_INITIALIZER };
	/*
	 * An event makes a thread that drops pages wait for the pager, which here has no use for
	 * it.
	 */
	if (share && more_features == UFFD_FEATURE_EVENT_REMOVE && !config.owner_drops &&
	    !extents_count_pages(&share->extents, EXTENT_GUARDED))
		more_features = 0;
	if (share) {
		page_source_get(&share->pages);
		if (map_shared(memory, err))
			return -1;
	} else {
		memory->host = memory_map(kind, memory->size_bytes, -1, err);
	}
	if (!memory->host ||
	    uffd_open(&memory->uffd, UFFD_FEATURE_POISON | minor | more_features, err))
		return -1;
	if (minor & ~memory->uffd.features)
		return fail(
			err, ENOTSUP,
			"this kernel's userfaultfd has no minor faults, so pages cannot be shared; restore with --private");
	if (lazy_memory_register(memory, &memory->uffd, err))
		return -1;
	if (memory->uffd.features & UFFD_FEATURE_PAGEFAULT_FLAG_WP &&
	    pipe2(memory->write_faults, O_CLOEXEC | O_NONBLOCK))
		return fail_errno(err, "cannot make a pipe");
	config.write_fault_fd = memory->write_faults[1];
	region.host_addr = (uintptr_t)memory->host;
	config.fence = &memory->fence;
	config.extents = share ? &share->extents : NULL;
	config.before_reading = share && config.owner_drops ? guard_direct : NULL;
	config.memory = memory;
	memory->client = pager_attach(pager, &memory->uffd, &region, 1, &config, err);
	return memory->client ? patch(memory, 0, region.page_count, err) : -1;
}

void lazy_memory_populate(struct lazy_memory *memory, uint64_t window, uint64_t mask, int how)
{
	for_each_run(run, mask)
		madvise(memory->host + window * WINDOW_BYTES + mask_first(run) * PAGE_BYTES,
			mask_count(run) * PAGE_BYTES, how);
}

int lazy_memory_adopt_block(struct lazy_memory *memory, uint64_t window, uint8_t *page,
			    struct error *err)
{
	uint64_t number = window / HUGE_PAGE_WINDOWS, first_page = window * WINDOW_PAGES;
	int result;

	pthread_mutex_lock(&memory->lock);
	if (mremap(page, HUGE_PAGE_BYTES, HUGE_PAGE_BYTES, MREMAP_MAYMOVE | MREMAP_FIXED,
		   memory->host + first_page * PAGE_BYTES) == MAP_FAILED) {
		result = refuse_mapping(memory->size_bytes, err);
		munmap(page, HUGE_PAGE_BYTES);
	} else {
		page_set_add(&memory->own_blocks, page_window(number), page_bit(number));
		result = register_range(memory, &memory->uffd, first_page,
					first_page + HUGE_PAGE_PAGES, err);
	}
	pthread_mutex_unlock(&memory->lock);
	return result;
}

int lazy_memory_drop_block(struct lazy_memory *memory, uint64_t window, struct error *err)
{
	uint64_t number = window / HUGE_PAGE_WINDOWS, first_page = window * WINDOW_PAGES;
	struct extent block;

	page_set_remove(&memory->own_blocks, page_window(number), page_bit(number));
	block = find_part(memory, first_page, first_page + HUGE_PAGE_PAGES);
	if (pager_forget(memory->client, block.first_page, block.end_page, err) ||
	    map_extent(memory, &block, err))
		return -1;
	keep_private(extent_host(memory, &block), HUGE_PAGE_BYTES);
	if (register_extent(memory, &memory->uffd, &block, err))
		return -1;
	return patch(memory, block.first_page, block.end_page, err);
}

static int drop(uint8_t *host, uint64_t size_bytes, struct error *err)
{
	return madvise(host, size_bytes, MADV_DONTNEED) ? fail_errno(err, "cannot free memory") : 0;
}

/*
 * In a mapping of a file, write protection outlasts its page and is in the way of a zero page. On a
 * poisoned page it even outlasts the userfaultfd that set it.
 */
static int unprotect(struct lazy_memory *memory, const struct extent *extent, uint8_t *host,
		     uint64_t size_bytes, struct error *err)
{
	bool protects = extent->kind == EXTENT_GUARDED ?
				memory->uffd.features & UFFD_FEATURE_PAGEFAULT_FLAG_WP :
				memory->sees_all_writes;

	return protects ? uffd_protect(&memory->uffd, host, size_bytes, false, err) : 0;
}

/*
 * Where the kernel maps a file by itself, no fault will ask for zeros, so they go in at once. A
 * fault on a neighbour may have mapped a page again by then, and the rest is dropped anew.
 */
static int discard_in(struct lazy_memory *memory, const struct extent *part, struct error *err)
{
	uint8_t *host = extent_host(memory, part), *end = host + extent_bytes(part);
	int64_t result = -EEXIST;

	while (host < end) {
		if (result == -EEXIST) {
			if (drop(host, end - host, err) ||
			    unprotect(memory, part, host, end - host, err))
				return -1;
			if (part->kind != EXTENT_DIRECT)
				return 0;
		}
		result =
			uffd_fill(&memory->uffd, UFFD_FILL_ZERO, (uintptr_t)host, end - host, NULL);
		if (result > 0) {
			host += result;
		} else if (result == -EAGAIN || result == -ENOMEM) {
			sched_yield();
		} else if (result != -EEXIST) {
			errno = (int)-result;
			return fail_errno(err, "cannot put zeros in place of freed memory");
		}
	}
	return 0;
}

int lazy_memory_discard(struct lazy_memory *memory, uint64_t first_page, uint64_t end_page,
			struct error *err)
{
	if (!memory->share)
		return drop(memory->host + first_page * PAGE_BYTES,
			    (end_page - first_page) * PAGE_BYTES, err);
	while (first_page < end_page) {
		struct extent part = find_part(memory, first_page, end_page);

		if (discard_in(memory, &part, err))
			return -1;
		first_page = part.end_page;
	}
	return 0;
}

/*
 * They are not left for a fault to load: a pager that has finished takes what is missing for zero.
 */
static int replace(struct lazy_memory *memory, uint64_t window, uint64_t mask,
		   const struct window_pages *pages, struct error *err)
{
	const struct extent *extent =
		memory->share ? extents_find(&memory->share->extents, window) : NULL;

	for_each_run(run, mask) {
		uint64_t first = window * WINDOW_PAGES + mask_first(run), count = mask_count(run);

		if (pager_forget(memory->client, first, first + count, err))
			return -1;
		if (extent && unprotect(memory, extent, memory->host + first * PAGE_BYTES,
					count * PAGE_BYTES, err))
			return -1;
	}
	if (extent && extent->kind != EXTENT_GUARDED)
		return 0;
	return pager_offer(memory->client, window, mask, extent, pages, err);
}

/* The pager may still have an old fault for one of the pages, and would answer that with zeros. */
int lazy_memory_revert(struct lazy_memory *memory, uint64_t window, uint64_t mask,
		       const struct window_pages *pages, struct error *err)
{
	int result;

	pager_reserve(memory->client, true);
	result = replace(memory, window, mask, pages, err);
	pager_reserve(memory->client, false);
	if (!result && memory->share)
		patch_window(memory, window, mask & share_find_patches(memory->share, window),
			     pages);
	return result;
}

void lazy_memory_free(struct lazy_memory *memory)
{
	if (memory->host) {
		pager_detach(memory->client);
		munmap(memory->host, memory->size_bytes);
		uffd_close(&memory->uffd);
	}
	for (int i = 0; i < 2 && memory->write_faults[i]; i++)
		close(memory->write_faults[i]);
	page_set_free(&memory->own_blocks);
	share_put(memory->share);
}
