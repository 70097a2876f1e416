#include "vmm/machine/dma.h"

#include <setjmp.h>
#include <string.h>

#include "vmm/machine/x86/layout.h"

struct access {
	struct ram *ram;
	sigjmp_buf escape;
};

static __thread struct access *volatile under_way;

bool dma_locate(const struct ram *ram, uint64_t gpa, uint64_t size_bytes, uint64_t *offset)
{
	uint64_t ram_bytes = ram->memory.size_bytes;

	return gpa_to_ram_offset(gpa, ram_bytes, offset) &&
	       range_fits(*offset, size_bytes,
			  gpa < GPA_HOLE ? low_ram_bytes(ram_bytes) : ram_bytes);
}

/* A poisoned page raises SIGBUS, and one that is fenced off SIGSEGV. */
void dma_catch(const siginfo_t *info)
{
	struct access *access = under_way;
	uint64_t page;

	if (!access || info->si_code <= 0 ||
	    (info->si_signo == SIGBUS && info->si_code == BUS_MCEERR_AO))
		return;
	page = ((uintptr_t)info->si_addr - (uintptr_t)access->ram->memory.host) / PAGE_BYTES;
	if (page >= access->ram->memory.size_bytes / PAGE_BYTES)
		return;
	/* The pager knows its own bad pages. This one may be the hardware's. */
	page_set_add(&access->ram->bad, page_window(page), page_bit(page));
	under_way = NULL;
	siglongjmp(access->escape, 1);
}

static bool copy(struct ram *ram, void *to, const void *from, size_t size_bytes)
{
	struct access access;

	access.ram = ram;
	if (sigsetjmp(access.escape, 0))
		return false;
	under_way = &access;
	atomic_signal_fence(memory_order_seq_cst);
	if (size_bytes == sizeof(uint16_t) && !(((uintptr_t)to | (uintptr_t)from) & 1))
		__atomic_store_n((uint16_t *)to,
				 __atomic_load_n((const uint16_t *)from, __ATOMIC_SEQ_CST),
				 __ATOMIC_SEQ_CST);
	else
		memcpy(to, from, size_bytes);
	atomic_signal_fence(memory_order_seq_cst);
	under_way = NULL;
	return true;
}

bool dma_read(struct ram *ram, uint64_t gpa, void *data, size_t size_bytes)
{
	uint64_t offset;

	return dma_locate(ram, gpa, size_bytes, &offset) &&
	       copy(ram, data, ram->memory.host + offset, size_bytes);
}

bool dma_write(struct ram *ram, uint64_t gpa, const void *data, size_t size_bytes)
{
	uint64_t offset;
	bool whole;

	if (!dma_locate(ram, gpa, size_bytes, &offset))
		return false;
	whole = copy(ram, ram->memory.host + offset, data, size_bytes);
	tracker_note_write(&ram->tracker, offset, size_bytes);
	return whole;
}
