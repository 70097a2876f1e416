#include "vmm/pool/stats.h"

const char *const verdict_names[VERDICTS] = { "served", "failed", "timed_out", "refused",
					      "abandoned" };

const unsigned int timing_limits_us[TIMING_BUCKETS] = {
	500,	1000,	2500,	 5000,	  10000,   25000,    50000,    100000,
	250000, 500000, 1000000, 2500000, 5000000, 10000000, 30000000, 60000000,
};

void timing_add(struct timing *timing, uint64_t duration_ns)
{
	latency_add(&timing->latency, duration_ns);
	for (size_t i = 0; i < TIMING_BUCKETS; i++)
		timing->at_most[i] += duration_ns <= timing_limits_us[i] * UINT64_C(1000);
	timing->count++;
	timing->sum_ns += duration_ns;
}
