/* Something that looks after a machine from the main thread, and has state of its own. */
#pragma once

#include "vmm/host/loop.h"
#include "vmm/machine/machine.h"

struct part;

struct part_ops {
	/* Optional: before the guest first runs. */
	void (*start)(struct part *part, struct loop *loop);
	/* Whenever the machine has notified. */
	void (*update)(struct part *part);
	/*
	 * Forgets the guest, which is parked and will not go on from here: it is about to be
	 * rewound or rebooted, or has ended. Leaves no thread running, and no memory to free.
	 */
	void (*reset)(struct part *part);
};

/* What has one of these starts as all zeros, but for what its owner is to set. */
struct part {
	struct machine *machine;
};
