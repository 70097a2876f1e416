/* KVM's memory slots: one for the RAM below the hole, and one for the rest. */
#pragma once

#include "restore/pager/memory.h"

/* Tells KVM about the RAM, for the first time or again, and whether to log writes to it. */
int slots_set(int vm_fd, const struct lazy_memory *memory, bool logs, struct error *err);

/* Adds the pages that vCPUs, or KVM itself, have written since the last call. */
int slots_take_log(int vm_fd, const struct lazy_memory *memory, struct page_set *set,
		   struct error *err);
