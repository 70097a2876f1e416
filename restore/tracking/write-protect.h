/*
 * Write protection for memory of this process, with or without a pager. It is asynchronous, to find
 * out what was written, or synchronous, to see each write before it happens. A userfaultfd is one
 * or the other, and memory has one userfaultfd.
 */
#pragma once

#include "restore/pager/memory.h"

static inline bool write_protect_is_asynchronous(const struct lazy_memory *memory)
{
	return memory->uffd.protects;
}

/*
 * For memory with no pager, and for shared memory, where pages that have been written so far are
 * not protected. Other memory is watched from its start. Fails with ENOTSUP before Linux 6.7.
 */
int write_protect_start_asynchronous(struct lazy_memory *memory, struct error *err);

/*
 * There is no way back. No thread of ours may be touching the memory, though the kernel may be.
 * After a failure with EIO it must not be used again.
 */
int write_protect_make_synchronous(struct lazy_memory *memory, struct error *err);

/* Where the messages of write faults are to be read. */
static inline int write_protect_fault_fd(const struct lazy_memory *memory)
{
	return memory->client ? memory->write_faults[0] : memory->uffd.fd;
}
