/* The statistics of --stats and of the control socket. docs/usage.md defines each field. */
#pragma once

#include "vmm/host/json.h"
#include "vmm/machine/machine.h"
#include "vmm/machine/paging.h"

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

void stats_add_counters(json_object *stats, const struct counters *counters, uint64_t bytes_read);

void stats_add_paging(json_object *stats, const struct paging *paging);

/* Adds percentiles, in some unit. */
void stats_add_latency(json_object *stats, const char *key, const struct latency *latency,
		       uint64_t unit_ns);

/* Adds the milliseconds since start_ns, or null if at_ns is 0. */
void stats_add_moment(json_object *times, const char *key, uint64_t start_ns, uint64_t at_ns);

/* Takes over stats, and commits the output. */
int stats_write(json_object *stats, struct output *output, struct error *err);
