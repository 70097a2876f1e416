/*
 * The processes of a trial stop themselves twice: before they start, so that they start together,
 * and when they have finished, so that their memory is measured while all of them still have it.
 */
#include <signal.h>
#include <stdlib.h>
#include <string.h>

#include "vmm/bench/processes.h"

static double kib_after(const char *line, const char *field)
{
	return strncmp(line, field, strlen(field)) ? 0 : strtod(line + strlen(field), NULL) * KIB;
}

/* The kernel counts huge pages apart from the rest. */
static void measure_memory(pid_t pid, double *values)
{
	char path[48], line[128];
	FILE *file;

	snprintf(path, sizeof(path), "/proc/%d/smaps_rollup", pid);
	file = fopen(path, "re");
	while (file && fgets(line, sizeof(line), file)) {
		double huge_bytes = kib_after(line, "Private_Hugetlb:");

		values[METRIC_PSS_BYTES] += kib_after(line, "Pss:") + huge_bytes;
		values[METRIC_PRIVATE_BYTES] += kib_after(line, "Anonymous:") + huge_bytes;
	}
	if (file)
		fclose(file);
}

static int conduct(const struct experiment *experiment, const struct method *method, size_t run,
		   struct assignment *all, struct error *err)
{
	unsigned int count = experiment->concurrency;

	for (unsigned int i = 0; i < count; i++) {
		all[i].slot = i;
		all[i].done = process_stop_self;
		all[i].sample.request = (run * count + i) % experiment->request_count;
		if (process_start(experiment, method, &all[i], err))
			return -1;
	}
	if (processes_wait(all, count, false, err))
		return -1;
	processes_signal(all, count, SIGCONT);
	if (processes_wait(all, count, false, err))
		return -1;
	for (unsigned int i = 0; i < count; i++)
		measure_memory(all[i].pid, all[i].sample.values);
	processes_signal(all, count, SIGCONT);
	return processes_wait(all, count, true, err);
}

int bench_trial(const struct experiment *experiment, const struct method *method, size_t run,
		struct sample *samples, struct arrivals *arrivals, struct error *err)
{
	struct assignment *all =
		processes_prepare(experiment, method, experiment->concurrency, err);
	int result;

	if (!all)
		return -1;
	all->arrivals = arrivals;
	result = conduct(experiment, method, run, all, err);
	processes_finish(all, experiment->concurrency, samples);
	return result;
}
