/*
 * The only way in which devices touch guest memory. An access waits for a page that is not loaded,
 * and returns false, perhaps half done, for one that is bad or for an address that is not RAM.
 */
#pragma once

#include <signal.h>

#include "vmm/machine/ram.h"

/* Whether a range is all RAM. If so it is one piece of the image, and starts at *offset. */
bool dma_locate(const struct ram *ram, uint64_t gpa, uint64_t size_bytes, uint64_t *offset);

/* An aligned access of two bytes, as to the index of a ring, is atomic and a barrier. */
bool dma_read(struct ram *ram, uint64_t gpa, void *data, size_t size_bytes);
bool dma_write(struct ram *ram, uint64_t gpa, const void *data, size_t size_bytes);

/* For the handler of SIGBUS and SIGSEGV. Does not return if the fault was in an access. */
void dma_catch(const siginfo_t *info);
