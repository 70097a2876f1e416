/* The results of an experiment, as a table, JSON and CSV. */
#include <stdio.h>
#include <stdlib.h>

#include "vmm/bench/bench.h"

static const char *const metric_names[METRICS] = {
	"total_ms",	   "start_ms",	    "open_ms",	     "start_pager_ms", "create_vm_ms",
	"load_memory_ms",  "load_state_ms", "demand_faults", "fault_p99_us",   "major_faults",
	"pages_installed", "bytes_read",    "disk_bytes",    "pss_bytes",      "teardown_ms",
	"rewind_ms",	   "private_bytes",
};

const char *bench_time_label(void)
{
	return getenv("THAW_LAB") ? "emulated" : NULL;
}

static size_t sample_count(const struct results *results)
{
	return (size_t)results->experiment->runs * results->experiment->concurrency;
}

static int by_value(const void *a, const void *b)
{
	return (*(const double *)a > *(const double *)b) -
	       (*(const double *)a < *(const double *)b);
}

double results_percentile(const struct results *results, size_t method, enum metric metric,
			  unsigned int percent)
{
	size_t count = sample_count(results);
	double *values = calloc(count, sizeof(*values)), value;

	if (!values)
		return __builtin_nan("");
	for (size_t i = 0; i < count; i++)
		values[i] = results_of(results, method, 0)[i].values[metric];
	qsort(values, count, sizeof(*values), by_value);
	value = values[howmany(count * percent, 100) - 1];
	free(values);
	return value;
}

/* Of all the processes of a trial together, on average. */
static double total_pss_bytes(const struct results *results, size_t method)
{
	double sum = 0;

	for (size_t i = 0; i < sample_count(results); i++)
		sum += results_of(results, method, 0)[i].values[METRIC_PSS_BYTES];
	return sum / results->experiment->runs;
}

void results_print_table(const struct results *results)
{
	const struct experiment *experiment = results->experiment;

	printf("%s, %s cache, %u at once, %u runs; a page fault costs %.2f us%s\n\n",
	       experiment->exit_on ? "Whole VMs" : "Replay", experiment->cold ? "cold" : "warm",
	       experiment->concurrency, experiment->runs, (double)results->page_fault_ns / 1000,
	       bench_time_label() ? "; times are emulated" : "");
	printf("%-16s%17s%41s%17s%17s%9s\n", "", "total, ms", "phases, ms", "faults", "MiB read",
	       "MiB");
	printf("%-16s%9s%8s%9s%8s%8s%8s%8s%9s%8s%9s%8s%9s\n", "strategy", "p50", "p99", "pager",
	       "VM", "memory", "run", "exit", "pager", "major", "pager", "disk", "PSS");
	for (size_t i = 0; i < experiment->method_count; i++) {
		double p50[METRICS];

		for (enum metric metric = 0; metric < METRICS; metric++)
			p50[metric] = results_percentile(results, i, metric, 50);
		printf("%-16s%9.1f%8.1f%9.1f%8.1f%8.1f%8.1f%8.1f%9.0f%8.0f%9.1f%8.1f%9.1f\n",
		       experiment->methods[i]->name, p50[METRIC_TOTAL_MS],
		       results_percentile(results, i, METRIC_TOTAL_MS, 99),
		       p50[METRIC_OPEN_MS] + p50[METRIC_PAGER_MS],
		       p50[METRIC_VM_MS] + p50[METRIC_STATE_MS], p50[METRIC_MEMORY_MS],
		       p50[METRIC_TOTAL_MS] - p50[METRIC_START_MS], p50[METRIC_TEARDOWN_MS],
		       p50[METRIC_DEMAND_FAULTS], p50[METRIC_MAJOR_FAULTS],
		       p50[METRIC_BYTES_READ] / MIB, p50[METRIC_DISK_BYTES] / MIB,
		       total_pss_bytes(results, i) / MIB);
	}
}

static void add_percentiles(json_object *object, const char *key, const struct results *results,
			    size_t method, unsigned int percent)
{
	json_object *values = json_add_object(object, key);

	for (enum metric metric = 0; metric < METRICS; metric++)
		json_add_fraction(
			values, metric_names[metric],
			(uint64_t)(results_percentile(results, method, metric, percent) * 1000),
			1000);
}

int results_write_json(const struct results *results, struct output *output, struct error *err)
{
	const struct experiment *experiment = results->experiment;
	json_object *all = json_object_new_object(), *strategies;

	json_add_text(all, "mode", experiment->exit_on ? "vm" : "replay");
	json_add_text(all, "cache", experiment->cold ? "cold" : "warm");
	json_add_count(all, "concurrency", experiment->concurrency);
	json_add_count(all, "runs", experiment->runs);
	json_add_flag(all, "emulated", bench_time_label());
	json_add_fraction(all, "page_fault_us", results->page_fault_ns, 1000);
	strategies = json_add_object(all, "strategies");
	for (size_t i = 0; i < experiment->method_count; i++) {
		json_object *strategy = json_add_object(strategies, experiment->methods[i]->name);

		add_percentiles(strategy, "p50", results, i, 50);
		add_percentiles(strategy, "p99", results, i, 99);
		json_add_count(strategy, "total_pss_bytes", (uint64_t)total_pss_bytes(results, i));
	}
	return stats_write(all, output, err);
}

int results_write_csv(const struct results *results, struct output *output, struct error *err)
{
	const struct experiment *experiment = results->experiment;
	int result = output_printf(output, err, "strategy,run,process");

	for (enum metric metric = 0; !result && metric < METRICS; metric++)
		result = output_printf(output, err, ",%s", metric_names[metric]);
	for (size_t i = 0; !result && i < experiment->method_count * sample_count(results); i++) {
		result = output_printf(output, err, "\n%s,%zu,%zu",
				       experiment->methods[i / sample_count(results)]->name,
				       i / experiment->concurrency % experiment->runs,
				       i % experiment->concurrency);
		for (enum metric metric = 0; !result && metric < METRICS; metric++)
			result = output_printf(output, err, ",%.12g",
					       results->samples[i].values[metric]);
	}
	if (result || output_printf(output, err, "\n"))
		return -1;
	return output_commit(output, err);
}
