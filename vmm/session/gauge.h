/* How far a job on another thread has got, for the main thread to pass on. */
#pragma once

#include "vmm/machine/machine.h"

#define GAUGE_INTERVAL_NS (250 * NS_PER_MS)

struct gauge {
	_Atomic uint64_t done, total;
	atomic_bool changed; /* the main thread takes this back */
	uint64_t next_ns;    /* the job's own */
};

static inline void gauge_reset(struct gauge *gauge)
{
	*gauge = (struct gauge){ .next_ns = monotonic_ns() + GAUGE_INTERVAL_NS };
}

/* For the job, which may call it as often as it likes. */
static inline void gauge_set(struct gauge *gauge, struct machine *machine, uint64_t done,
			     uint64_t total)
{
	uint64_t now_ns = monotonic_ns();

	if (now_ns < gauge->next_ns)
		return;
	gauge->next_ns = now_ns + GAUGE_INTERVAL_NS;
	gauge->total = total;
	gauge->done = done;
	gauge->changed = true;
	machine_notify(machine);
}
