/* How far a job on another thread has got, for the main thread to pass on. */
#pragma once

#include "vmm/machine/machine.h"

#define JOB_PROGRESS_INTERVAL_NS (250 * NS_PER_MS)

struct job_progress {
	_Atomic uint64_t done, total;
	atomic_bool changed; /* the main thread takes this back */
	uint64_t next_ns;    /* the job's own */
};

static inline void job_progress_reset(struct job_progress *job_progress)
{
	*job_progress =
		(struct job_progress){ .next_ns = monotonic_ns() + JOB_PROGRESS_INTERVAL_NS };
}

/* For the job, which may call it as often as it likes. */
static inline void job_progress_set(struct job_progress *job_progress, struct machine *machine,
				    uint64_t done, uint64_t total)
{
	uint64_t now_ns = monotonic_ns();

	if (now_ns < job_progress->next_ns)
		return;
	job_progress->next_ns = now_ns + JOB_PROGRESS_INTERVAL_NS;
	job_progress->total = total;
	job_progress->done = done;
	job_progress->changed = true;
	machine_notify(machine);
}
