/* What KVM has counted of its second-level page tables, which map the guest's RAM to the host's. */
#pragma once

#include "snapshot-format/base/util.h"

struct machine;

struct paging {
	uint64_t faults; /* of all vCPUs, since they were created; each is an exit from the guest */
	uint64_t mapped_bytes;
	uint64_t huge_bytes; /* the part of that in pages of 2 MiB or more */
};

/* Any thread may call this, whether or not the machine is running. */
int paging_read(const struct machine *machine, struct paging *paging, struct error *err);

/* Whether every vCPU is asleep, waiting for an interrupt. The same statistics tell. */
bool machine_is_idle(const struct machine *machine);
