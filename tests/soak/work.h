/* Seeded random work for a machine that runs the tiny guest, by its vCPUs and its devices. */
#pragma once

#include "tests/unit/support.h"
#include "vmm/machine/machine.h"

#define WORK_RAM_BYTES	(64 * MIB)
#define WORK_DISK_BYTES MIB

/* The snapshot has data in the two blocks from here on, where most writes go. */
#define WORK_DATA_PAGE (16 * MIB / PAGE_BYTES)

/* The work leaves this page alone, except to find it bad or to give it to the balloon. */
#define WORK_BAD_PAGE (12 * MIB / PAGE_BYTES)

/* Start with the machine and the seed. The machine has one disk, and the standard devices. */
struct work {
	struct machine *machine;
	uint64_t seed;
	bool has_bad_page;
	uint64_t awaited_bytes; /* of the console, once every order has been answered */
	int vsock_fd;		/* our end of a connection, or -1 */
	unsigned int async_faults, machine_checks;
};

/* For a guest that has just booted: sets up its devices and a second vCPU, and leaves it busy. */
void work_prepare(struct work *work);

/* For a guest that is in that state. It returns with some of the work still under way. */
void work_at_random(struct work *work);
