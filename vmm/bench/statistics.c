/* Sums an experiment's samples up. */
#include <stdlib.h>

#include "vmm/bench/bench.h"

/* On each side of a confidence interval. */
#define TAIL 0.025

int by_value(const void *a, const void *b)
{
	return (*(const double *)a > *(const double *)b) -
	       (*(const double *)a < *(const double *)b);
}

double results_percentile(const struct results *results, size_t method, enum metric metric,
			  unsigned int percent)
{
	size_t count = results_count(results);
	double *values = calloc(count, sizeof(*values)), value;

	if (!values)
		return __builtin_nan("");
	for (size_t i = 0; i < count; i++)
		values[i] = results_of(results, method, 0)[i].values[metric];
	qsort(values, count, sizeof(*values), by_value);
	value = values[MAX(howmany(count * percent, 100), 1) - 1];
	free(values);
	return value;
}

/*
 * How many of so many samples lie below the true median is binomial, whatever their distribution.
 * Returns the least number that is not too unlikely. The chances are relative to the middle one.
 */
static size_t fewest_below(size_t count)
{
	double chance = 1, sum = 0, tail = 0;
	size_t below = count / 2;

	for (; below && chance > 1e-30; below--) {
		sum += 2 * below == count ? chance : 2 * chance;
		chance *= (double)below / (double)(count - below + 1);
	}
	for (sum += 2 * chance; (tail += chance) <= TAIL * sum; below++)
		chance *= (double)(count - below) / (double)(below + 1);
	return below;
}

/* The restores of one run disturb each other, so one of each run counts, and they take turns. */
bool results_interval(const struct results *results, size_t method, double bounds_ms[2])
{
	size_t runs = results->experiment->runs, rank = fewest_below(runs);
	double *times = rank ? calloc(runs, sizeof(*times)) : NULL;

	if (!times)
		return false;
	for (size_t run = 0; run < runs; run++)
		times[run] =
			results_of(results, method, run)[run % samples_per_run(results->experiment)]
				.values[METRIC_TOTAL_MS];
	qsort(times, runs, sizeof(*times), by_value);
	bounds_ms[0] = times[rank - 1];
	bounds_ms[1] = times[runs - rank];
	free(times);
	return true;
}

void results_phases(const struct results *results, size_t method, double times_ms[PHASES])
{
	double p50[METRICS];

	for (enum metric metric = 0; metric < METRICS; metric++)
		p50[metric] = results_percentile(results, method, metric, 50);
	times_ms[PHASE_QUEUE] = p50[METRIC_QUEUE_MS];
	times_ms[PHASE_PAGER] = p50[METRIC_OPEN_MS] + p50[METRIC_PAGER_MS];
	times_ms[PHASE_MEMORY] = p50[METRIC_MEMORY_MS];
	times_ms[PHASE_VM] =
		MAX(p50[METRIC_START_MS] - times_ms[PHASE_PAGER] - times_ms[PHASE_MEMORY], 0);
	times_ms[PHASE_REWIND] = p50[METRIC_REWIND_MS];
	times_ms[PHASE_RUN] = MAX(p50[METRIC_TOTAL_MS] - p50[METRIC_QUEUE_MS] -
					  p50[METRIC_START_MS] - p50[METRIC_REWIND_MS],
				  0);
}
