/* What a pool counts. docs/pools.md defines each figure. */
#pragma once

#include "restore/pager/latency.h"
#include "vmm/machine/paging.h"

enum verdict {
	VERDICT_SERVED,
	VERDICT_FAILED,
	VERDICT_TIMED_OUT,
	VERDICT_REFUSED,
	VERDICT_ABANDONED,
	VERDICTS,
};

extern const char *const verdict_names[VERDICTS];

#define TIMING_BUCKETS 16

extern const unsigned int timing_limits_us[TIMING_BUCKETS];

/* Percentiles need fine buckets. Prometheus needs a few round ones, and a sum. */
struct timing {
	struct latency latency;
	uint64_t at_most[TIMING_BUCKETS];
	uint64_t count, sum_ns;
};

void timing_add(struct timing *timing, uint64_t duration_ns);

struct pool_stats {
	uint64_t requests[VERDICTS];
	uint64_t responses[10]; /* of HTTP, by the first digit of the status */
	uint64_t started, lost; /* guests */
	uint64_t reloads, failed_reloads;
	struct timing waits, durations, rewinds, starts;
	struct latency faults; /* second-level ones, for each request */
	uint64_t fault_count;
	struct paging last_request;
};
