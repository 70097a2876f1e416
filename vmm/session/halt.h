/*
 * A guest that halts, as `halt -f` has it, does nothing that reaches us: its vCPUs just sleep with
 * interrupts off. Linux prints a line first. Any program could, so that is only the cue to look.
 */
#pragma once

#include "vmm/host/loop.h"
#include "vmm/machine/machine.h"

/* It is the main thread's. */
struct halt_watch {
	struct watch timer;
	struct machine *machine;
	uint64_t delay_ns;
};

void halt_watch_start(struct halt_watch *halt, struct machine *machine, struct loop *loop);

/* Call whenever the machine has notified. A halt ends it as a power-off does. */
void halt_watch_update(struct halt_watch *halt);

/* For a guest that is no longer the one that gave the cue. */
void halt_watch_forget(struct halt_watch *halt);
