#include "restore/mapping.h"

#include <sys/mman.h>

_Alignas(PAGE_BYTES) uint8_t zero_block[HUGE_PAGE_BYTES];

/* The kernel and KVM map a huge page only if its offset and its addresses are aligned alike. */
uint8_t *map_aligned(uint64_t size_bytes, int sharing, int fd)
{
	uint8_t *start = mmap(NULL, size_bytes + HUGE_PAGE_BYTES, PROT_NONE,
			      MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
	size_t skip_bytes = align_up((uintptr_t)start, HUGE_PAGE_BYTES) - (uintptr_t)start;
	int flags = sharing | MAP_FIXED | MAP_NORESERVE | (fd < 0 ? MAP_ANONYMOUS : 0);

	if (start == MAP_FAILED)
		return NULL;
	if (mmap(start + skip_bytes, size_bytes, PROT_READ | PROT_WRITE, flags, fd, 0) ==
	    MAP_FAILED) {
		munmap(start, size_bytes + HUGE_PAGE_BYTES);
		return NULL;
	}
	if (skip_bytes)
		munmap(start, skip_bytes);
	munmap(start + skip_bytes + size_bytes, HUGE_PAGE_BYTES - skip_bytes);
	return start + skip_bytes;
}
