/* The statistics of --stats and of the control socket. docs/usage.md defines each field. */
#pragma once

#include "vmm/json.h"
#include "vmm/machine.h"

#define MAX_PHASES 8

/* The steps on the way to the first instruction. Times are on the monotonic clock. */
struct timeline {
	uint64_t start_ns;
	struct {
		const char *name;
		uint64_t end_ns;
	} phases[MAX_PHASES];
	size_t phase_count;
	uint64_t end_ns; /* when the guest ended or printed the text; 0 until then */
};

void timeline_end_phase(struct timeline *timeline, const char *name);

json_object *stats_of_machine(const struct machine *machine, const struct timeline *timeline);
