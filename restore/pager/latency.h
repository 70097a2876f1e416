/* A histogram of durations, of fixed size, that any thread may add to. */
#pragma once

#include <stdatomic.h>
#include <stdint.h>

/* Each power of two has this many buckets, so a percentile is at most 1/16 too high. */
#define LATENCY_STEP_BITS 4
#define LATENCY_BUCKETS	  (64 << LATENCY_STEP_BITS)

/* All zeros is an empty one. */
struct latency {
	atomic_uint counts[LATENCY_BUCKETS];
};

void latency_add(struct latency *latency, uint64_t duration_ns);

void latency_merge(struct latency *total, const struct latency *part);

/* The duration that `percent` of the samples do not exceed, or 0 if there are none. */
uint64_t latency_percentile_ns(const struct latency *latency, unsigned int percent);
