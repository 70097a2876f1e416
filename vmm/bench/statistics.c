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

static double percentile(const struct sample *samples, size_t count, enum metric metric,
			 unsigned int percent)
{
	double *values = calloc(count, sizeof(*values)), value;

	if (!values)
		return __builtin_nan("");
	for (size_t i = 0; i < count; i++)
		values[i] = samples[i].values[metric];
	qsort(values, count, sizeof(*values), by_value);
	value = values[MAX(howmany(count * percent, 100), 1) - 1];
	free(values);
	return value;
}

double results_percentile(const struct results *results, size_t method, enum metric metric,
			  unsigned int percent)
{
	return percentile(results_of(results, method, 0), results_count(results), metric, percent);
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

/* The restores of one run disturb each other, so each run counts once, with its median. */
bool results_interval(const struct results *results, size_t method, double bounds_ms[2])
{
	size_t runs = results->experiment->runs, rank = fewest_below(runs);
	double *medians = rank ? calloc(runs, sizeof(*medians)) : NULL;

	if (!medians)
		return false;
	for (size_t run = 0; run < runs; run++)
		medians[run] =
			percentile(results_of(results, method, run),
				   samples_per_run(results->experiment), METRIC_TOTAL_MS, 50);
	qsort(medians, runs, sizeof(*medians), by_value);
	bounds_ms[0] = medians[rank - 1];
	bounds_ms[1] = medians[runs - rank];
	free(medians);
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
