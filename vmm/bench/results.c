/* The results of an experiment, as a table, JSON and CSV. */
#include <stdio.h>
#include <stdlib.h>

#include "snapshot-format/base/version.h"
#include "vmm/bench/bench.h"

static const char *const metric_names[METRICS] = {
	"total_ms",
	"start_ms",
	"open_ms",
	"start_pager_ms",
	"create_vm_ms",
	"load_memory_ms",
	"load_state_ms",
	"demand_faults",
	"fault_p99_us",
	"major_faults",
	"pages_installed",
	"bytes_read",
	"disk_bytes",
	"pss_bytes",
	"teardown_ms",
	"rewind_ms",
	"private_bytes",
	"queue_ms",
	"second_level_faults",
	"mapped_bytes",
	"huge_mapped_bytes",
};

/* Of all the processes of a trial together, on average. */
static double total_pss_bytes(const struct results *results, size_t method)
{
	double sum = 0;

	for (size_t i = 0; i < results_count(results); i++)
		sum += results_of(results, method, 0)[i].values[METRIC_PSS_BYTES];
	return sum / results->experiment->runs;
}

/* Of an open loop, on average. */
static double rate(const struct experiment *experiment)
{
	uint64_t span_ns = experiment->due_ns[experiment->runs - 1];

	return span_ns ? (experiment->runs - 1) * 1e9 / (double)span_ns : 0;
}

void results_print_title(const struct results *results, FILE *to)
{
	const struct experiment *experiment = results->experiment;

	fprintf(to, "%s, %s cache, ", runs_guests(experiment) ? "Whole VMs" : "Replay",
		experiment->cold ? "cold" : "warm");
	if (experiment->due_ns)
		fprintf(to, "open loop at %.3g a second, up to ", rate(experiment));
	fprintf(to, "%u at once, %u runs", experiment->concurrency, experiment->runs);
}

static void print_row(const struct results *results, size_t method)
{
	double p50[METRICS], phases[PHASES], bounds[2];
	char interval[64] = "-";

	for (enum metric metric = 0; metric < METRICS; metric++)
		p50[metric] = results_percentile(results, method, metric, 50);
	results_phases(results, method, phases);
	if (results_interval(results, method, bounds))
		snprintf(interval, sizeof(interval), "%.1f-%.1f", bounds[0], bounds[1]);
	printf("%-16s%9.1f%8.1f%9.1f%8.1f%8.1f%8.1f%8.1f%9.0f%8.0f%9.1f%8.1f%9.1f%9.1f%9.0f%8.0f  %s\n",
	       results->experiment->methods[method]->name, p50[METRIC_TOTAL_MS],
	       results_percentile(results, method, METRIC_TOTAL_MS, 99), phases[PHASE_PAGER],
	       phases[PHASE_VM], phases[PHASE_MEMORY], phases[PHASE_RUN] + phases[PHASE_REWIND],
	       p50[METRIC_TEARDOWN_MS], p50[METRIC_DEMAND_FAULTS], p50[METRIC_MAJOR_FAULTS],
	       p50[METRIC_BYTES_READ] / MIB, p50[METRIC_DISK_BYTES] / MIB,
	       total_pss_bytes(results, method) / MIB, p50[METRIC_PRIVATE_BYTES] / MIB,
	       p50[METRIC_SECOND_LEVEL_FAULTS], p50[METRIC_HUGE_MAPPED_BYTES] / MIB, interval);
}

void results_print_table(const struct results *results)
{
	results_print_title(results, stdout);
	printf("; a page fault costs %.2f us%s\n", (double)results->page_fault_ns / 1000,
	       bench_time_label() ? "; times are emulated" : "");
	printf("thaw %s on Linux %s, with %u CPUs of %s\n\n", THAW_VERSION,
	       json_get_text(results->host, "kernel"), usable_cpus(),
	       json_get_text(results->host, "cpu"));
	printf("%-16s%17s%41s%17s%17s%18s%17s  %s\n", "", "total, ms", "phases, ms", "faults",
	       "MiB read", "MiB used", "second level", "p50, ms");
	printf("%-16s%9s%8s%9s%8s%8s%8s%8s%9s%8s%9s%8s%9s%9s%9s%8s  %s\n", "strategy", "p50", "p99",
	       "pager", "VM", "memory", "run", "exit", "pager", "major", "pager", "disk", "PSS",
	       "private", "faults", "huge", "95% within");
	for (size_t i = 0; i < results->experiment->method_count; i++)
		print_row(results, i);
}

static void add_interval(json_object *strategy, const struct results *results, size_t method)
{
	json_object *interval = NULL;
	double bounds[2];

	if (results_interval(results, method, bounds)) {
		interval = json_object_new_object();
		json_add_fraction(interval, "low", (uint64_t)(bounds[0] * 1000), 1000);
		json_add_fraction(interval, "high", (uint64_t)(bounds[1] * 1000), 1000);
	}
	json_object_object_add(strategy, "total_ms_ci95", interval);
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

	json_add_text(all, "mode", runs_guests(experiment) ? "vm" : "replay");
	json_add_text(all, "cache", experiment->cold ? "cold" : "warm");
	json_add_count(all, "concurrency", experiment->concurrency);
	json_add_count(all, "runs", experiment->runs);
	json_add_count(all, "requests", experiment->request_count);
	json_add_flag(all, "open_loop", experiment->due_ns);
	json_object_object_add(all, "host", json_object_get(results->host));
	json_add_flag(all, "emulated", bench_time_label());
	json_add_fraction(all, "page_fault_us", results->page_fault_ns, 1000);
	strategies = json_add_object(all, "strategies");
	for (size_t i = 0; i < experiment->method_count; i++) {
		json_object *strategy = json_add_object(strategies, experiment->methods[i]->name);

		add_percentiles(strategy, "p50", results, i, 50);
		add_percentiles(strategy, "p99", results, i, 99);
		add_interval(strategy, results, i);
		json_add_count(strategy, "total_pss_bytes", (uint64_t)total_pss_bytes(results, i));
	}
	return stats_write(all, output, err);
}

static int write_sample(const struct sample *sample, struct output *output, struct error *err)
{
	for (enum metric metric = 0; metric < METRICS; metric++) {
		if (metric == METRIC_AFTER_REQUEST &&
		    output_printf(output, err, ",%zu", sample->request))
			return -1;
		if (output_printf(output, err, ",%.12g", sample->values[metric]))
			return -1;
	}
	return 0;
}

int results_write_csv(const struct results *results, struct output *output, struct error *err)
{
	const struct experiment *experiment = results->experiment;
	int result = output_printf(output, err, "strategy,run,process");

	for (enum metric metric = 0; !result && metric < METRICS; metric++)
		result = output_printf(output, err, "%s,%s",
				       metric == METRIC_AFTER_REQUEST ? ",request" : "",
				       metric_names[metric]);
	for (size_t i = 0; !result && i < experiment->method_count * results_count(results); i++) {
		result = output_printf(output, err, "\n%s,%zu,%zu",
				       experiment->methods[i / results_count(results)]->name,
				       i / samples_per_run(experiment) % experiment->runs,
				       i % samples_per_run(experiment));
		if (!result)
			result = write_sample(&results->samples[i], output, err);
	}
	if (result || output_printf(output, err, "\n"))
		return -1;
	return output_commit(output, err);
}
