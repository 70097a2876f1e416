/*
 * A guest that halts, as `halt -f` has it, does nothing that reaches us: its vCPUs just sleep with
 * interrupts off. Linux prints a line first. Any program could, so that is only the cue to look.
 */
#pragma once

#include "vmm/core/part.h"

struct halt_watch {
	struct part part;
	struct watch timer;
	uint64_t delay_ns;
};

/* A halt ends the machine as a power-off does. */
extern const struct part_ops halt_watch_ops;
