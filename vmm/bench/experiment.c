#include "vmm/bench/experiment.h"

#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "restore/share/fill.h"
#include "restore/share/folder.h"
#include "snapshot-format/pages/raw.h"
#include "vmm/host/report.h"

/* For the signal handler: stop after this trial, and clean up. */
static volatile sig_atomic_t interrupted;

static void on_interrupt(int number)
{
	interrupted = true;
}

static bool uses(const struct experiment *experiment, struct method like)
{
	for (size_t i = 0; i < experiment->method_count; i++) {
		const struct method *method = experiment->methods[i];

		if (method->strategy.kind == like.strategy.kind &&
		    method->sequential == like.sequential &&
		    method->strategy.finds_cache == like.strategy.finds_cache)
			return true;
	}
	return false;
}

/* The least of a few rounds, since the first may pay for memory that the host has yet to back. */
static uint64_t time_page_fault(void)
{
	const size_t page_count = 4096;
	uint64_t best_ns = UINT64_MAX;
	struct error ignored;

	for (int round = 0; round < 5; round++) {
		volatile uint8_t *memory = sparse_allocate(page_count * PAGE_BYTES, &ignored);
		uint64_t start_ns = monotonic_ns();

		if (!memory)
			return 0;
		for (size_t page = 0; page < page_count; page++)
			memory[page * PAGE_BYTES] = 1;
		best_ns = MIN(best_ns, (monotonic_ns() - start_ns) / page_count);
		sparse_free((void *)memory, page_count * PAGE_BYTES);
	}
	return best_ns;
}

/*
 * The baseline maps a file with no holes, as Firecracker writes it, on the disk of the snapshot.
 * The file has no name, so nothing is left of it however we end. Returns its descriptor.
 */
static int write_raw(struct snapshot *snapshot, char path[32], struct error *err)
{
	struct output *output;
	char folder[PATH_MAX];
	uint64_t bad_pages;
	int fd;

	split_path(snapshot->bytes->name, folder);
	fd = open(folder, O_TMPFILE | O_RDWR | O_CLOEXEC, 0600);
	if (fd < 0)
		fd = temporary_file(err);
	if (fd < 0)
		return -1;
	snprintf(path, 32, "/dev/fd/%d", fd);
	output = output_create(path, err);
	if (!output || raw_write(output, &snapshot->pages, false, NULL, &bad_pages, err) ||
	    output_commit(output, err)) {
		close(fd);
		fd = -1;
	}
	output_close(output);
	return fd;
}

/* Every strategy has the same request in the same place. */
static int compare_digests(const struct results *results, struct error *err)
{
	const struct experiment *experiment = results->experiment;

	for (size_t i = 0; i < experiment->method_count * results_count(results); i++) {
		if (results->samples[i].digest !=
		    results->samples[results->samples[i].request].digest)
			return fail(err, EBADMSG, "the strategies %s and %s gave different bytes",
				    experiment->methods[0]->name,
				    experiment->methods[i / results_count(results)]->name);
	}
	return 0;
}

/* The first round warms the caches, and the second writes over its samples. */
static int run_round(struct results *results, size_t method, size_t round, struct error *err)
{
	struct experiment experiment = *results->experiment;
	size_t run = round ? round - 1 : 0;
	struct sample *samples = results_of(results, method, run);

	if (experiment.due_ns && round)
		return bench_open_loop(&experiment, experiment.methods[method], samples, err);
	experiment.concurrency = samples_per_run(&experiment);
	experiment.due_ns = NULL;
	return bench_trial(&experiment, experiment.methods[method], run, samples, NULL, err);
}

/* Strategies take turns, and a different one leads each round, so that drift falls on all alike. */
static int run_trials(struct results *results, struct error *err)
{
	const struct experiment *experiment = results->experiment;
	size_t count = experiment->method_count;
	size_t total = ((experiment->due_ns ? 1 : experiment->runs) + 1) * count;
	struct meter meter;
	int result = 0;

	meter_start(&meter, "measuring");
	for (size_t trial = 0; !result && trial < total; trial++) {
		size_t round = trial / count;

		result = run_round(results, (trial + round) % count, round, err);
		if (interrupted)
			result = fail(err, EINTR, "interrupted");
		meter_show(&meter, trial, total);
	}
	meter_stop(&meter);
	return result ? -1 : compare_digests(results, err);
}

/* Keeping the times costs time, so this has its own trial: of `default`, or of the first. */
static int plot_timeline(const struct experiment *experiment, const char *path, struct error *err)
{
	struct arrivals *arrivals = shared_allocate(sizeof(*arrivals), err);
	const struct method *method = experiment->methods[0];
	struct experiment single = *experiment;
	struct sample sample;
	int result = -1;

	single.concurrency = 1;
	single.due_ns = NULL;
	for (size_t i = 0; i < experiment->method_count; i++) {
		if (!strcmp(experiment->methods[i]->name, "default"))
			method = experiment->methods[i];
	}
	if (arrivals && !bench_trial(&single, method, 0, &sample, arrivals, err))
		result = plot_arrivals(arrivals, method->name, path, err);
	sparse_free(arrivals, sizeof(*arrivals));
	return result;
}

static int measure_and_report(const struct experiment *experiment,
			      const struct bench_outputs *outputs, struct error *err)
{
	size_t count = experiment->method_count * experiment->runs * samples_per_run(experiment);
	struct results results = { experiment, allocate(count * sizeof(struct sample), err),
				   bench_describe_host(), time_page_fault() };
	struct output *json = NULL, *csv = NULL;
	int result = -1;

	if (!results.samples || (outputs->json && !(json = output_create(outputs->json, err))) ||
	    (outputs->csv && !(csv = output_create(outputs->csv, err))) ||
	    run_trials(&results, err))
		goto out;
	/* Standard output is for one thing at a time. */
	if (!(json && output_is_stream(outputs->json)) && !(csv && output_is_stream(outputs->csv)))
		results_print_table(&results);
	fflush(stdout);
	if ((json && results_write_json(&results, json, err)) ||
	    (csv && results_write_csv(&results, csv, err)) ||
	    (outputs->plot && plot_comparison(&results, outputs->plot, err)) ||
	    (outputs->cdf && plot_distribution(&results, outputs->cdf, err)) ||
	    (outputs->phases && plot_phases(&results, outputs->phases, err)))
		goto out;
	result = outputs->timeline ? plot_timeline(experiment, outputs->timeline, err) : 0;
out:
	output_close(csv);
	output_close(json);
	free(results.samples);
	json_object_put(results.host);
	return result;
}

/* Read-ahead then gives it the largest folios, which is the best case for a mapping. */
static int read_in_sequentially(int fd, const char *path, struct error *err)
{
	void *piece = allocate(MIB, err);
	ssize_t got;

	if (!piece)
		return -1;
	bench_evict(path);
	for (off_t offset = 0; (got = pread(fd, piece, MIB, offset)) > 0;)
		offset += got;
	free(piece);
	return got ? fail_errno(err, "cannot read the raw image") : 0;
}

/* Shared pages go in folders of the experiment's own, which it may clear as it likes. */
static int make_share_folder(char folder[PATH_MAX + 16], struct error *err)
{
	struct share_usage usage;

	if (share_survey(false, &usage, err))
		return -1;
	snprintf(folder, PATH_MAX + 16, "%s/bench-XXXXXX", usage.folder);
	if (mkdtemp(folder))
		return 0;
	*folder = '\0';
	return fail_errno(err, "cannot make a folder in %s", usage.folder);
}

/* The files that strategies need. Each array is indexed as in struct experiment. */
struct props {
	int raw_fds[2];
	char raws[2][32], folders[2][PATH_MAX + 16];
};

static int make_props(struct props *props, struct experiment *experiment, struct snapshot *snapshot,
		      struct error *err)
{
	struct fill_totals totals;

	for (int i = 0; i < 2; i++) {
		struct method mapped = { .strategy.kind = MEMORY_FILE, .sequential = i };
		struct method shared = { .strategy = { i ? MEMORY_PRIVATE : MEMORY_SHARED,
						       .finds_cache = i } };

		if (uses(experiment, mapped)) {
			props->raw_fds[i] = write_raw(snapshot, props->raws[i], err);
			if (props->raw_fds[i] < 0 ||
			    (i && read_in_sequentially(props->raw_fds[i], props->raws[i], err)))
				return -1;
			experiment->raw[i] = props->raws[i];
		}
		if (uses(experiment, shared)) {
			if (make_share_folder(props->folders[i], err))
				return -1;
			experiment->share_folders[i] = props->folders[i];
		}
	}
	if (!experiment->share_folders[true])
		return 0;
	setenv("THAW_SHARE_DIR", experiment->share_folders[true], true);
	return share_fill(&snapshot->pages, NULL, &totals, err);
}

static void remove_props(struct props *props, struct experiment *experiment)
{
	for (int i = 0; i < 2; i++) {
		close_if_open(props->raw_fds[i]);
		if (*props->folders[i] && !setenv("THAW_SHARE_DIR", props->folders[i], true))
			share_remove_folder();
		experiment->raw[i] = experiment->share_folders[i] = NULL;
	}
}

static int check_outputs(const struct experiment *experiment, struct snapshot *snapshot,
			 const struct bench_outputs *outputs, struct error *err)
{
	const char *paths[] = { outputs->json, outputs->csv,	outputs->plot,
				outputs->cdf,  outputs->phases, outputs->timeline };
	const size_t first_plot = 2;

	for (size_t i = 0; i < ARRAY_SIZE(paths); i++) {
		for (size_t n = 0; n < i; n++) {
			if (output_check_distinct(paths[i], paths[n], "another output", err))
				return -1;
		}
		for (size_t n = 0; !runs_guests(experiment) && n < experiment->request_count; n++) {
			if (output_check_distinct(paths[i], experiment->requests[n].text,
						  "the trace to replay", err))
				return -1;
		}
		for (size_t n = 0; n < experiment->devices.disk_count; n++) {
			const struct disk_options *disk = &experiment->devices.disks[n];
			char path[PATH_MAX];

			snprintf(path, sizeof(path), "%.*s", (int)disk->path_bytes, disk->path);
			if (output_check_distinct(paths[i], path, "one of the guest's disks", err))
				return -1;
		}
		if (output_check_distinct(paths[i], outputs->schedule, "the file of arrivals",
					  err) ||
		    snapshot_check_output(snapshot, paths[i], err) ||
		    (i >= first_plot && paths[i] && plot_check(paths[i], err)))
			return -1;
	}
	return 0;
}

static int prepare(struct experiment *experiment, struct snapshot *snapshot,
		   const struct bench_outputs *outputs, struct error *err)
{
	if (check_outputs(experiment, snapshot, outputs, err))
		return -1;
	for (size_t i = 0; !runs_guests(experiment) && i < experiment->request_count; i++) {
		struct bench_request *request = &experiment->requests[i];

		if (trace_read(&request->trace, request->text, snapshot->pages.page_count, err))
			return -1;
	}
	return 0;
}

int bench_run(struct experiment *experiment, const struct bench_outputs *outputs, struct error *err)
{
	struct snapshot *snapshot = snapshot_open_with(
		experiment->snapshot, &(struct chain_options){ .pin = experiment->pin }, err);
	int result = snapshot ? prepare(experiment, snapshot, outputs, err) : -1;
	struct props props = { .raw_fds = { -1, -1 } };

	signal(SIGINT, on_interrupt);
	if (!result)
		result = make_props(&props, experiment, snapshot, err);
	snapshot_close(snapshot);
	if (!result)
		result = measure_and_report(experiment, outputs, err);
	remove_props(&props, experiment);
	for (size_t i = 0; i < experiment->request_count; i++)
		trace_free(&experiment->requests[i].trace);
	return result;
}
