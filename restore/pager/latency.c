#include "restore/pager/latency.h"

#define STEPS (1U << LATENCY_STEP_BITS)

/* A bucket's number is a small floating-point value: a shift, and the bits that remain. */
void latency_add(struct latency *latency, uint64_t duration_ns)
{
	unsigned int shift = 63 - __builtin_clzll(duration_ns | STEPS) - LATENCY_STEP_BITS;

	latency->counts[(uint64_t)shift * STEPS + (duration_ns >> shift)]++;
}

void latency_merge(struct latency *total, const struct latency *part)
{
	for (unsigned int i = 0; i < LATENCY_BUCKETS; i++)
		total->counts[i] += part->counts[i];
}

static uint64_t bucket_limit_ns(unsigned int bucket)
{
	unsigned int shift = bucket < STEPS ? 0 : bucket / STEPS - 1;

	return ((uint64_t)(bucket - shift * STEPS + 1) << shift) - 1;
}

uint64_t latency_percentile_ns(const struct latency *latency, unsigned int percent)
{
	uint64_t total = 0, seen = 0;

	for (unsigned int i = 0; i < LATENCY_BUCKETS; i++)
		total += latency->counts[i];
	for (unsigned int i = 0; i < LATENCY_BUCKETS; i++) {
		seen += latency->counts[i];
		if (seen && seen * 100 >= total * percent)
			return bucket_limit_ns(i);
	}
	return 0;
}
