#include "vmm/bench/experiment.h"

#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "restore/share/fill.h"
#include "restore/share/folder.h"
#include "snapshot-format/raw.h"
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

/* Strategies take turns, and a different one leads each round, so that drift falls on all alike. */
static int run_trials(struct results *results, struct error *err)
{
	const struct experiment *experiment = results->experiment;
	size_t count = experiment->method_count, total = (experiment->runs + 1) * count;
	struct meter meter;
	int result = 0;

	meter_start(&meter, "measuring");
	/* The first round warms the caches, and the second writes over its samples. */
	for (size_t trial = 0; !result && trial < total; trial++) {
		size_t round = trial / count, method = (trial + round) % count;
		struct sample *samples = results_of(results, method, round ? round - 1 : 0);

		result = bench_trial(experiment, experiment->methods[method], samples, NULL, err);
		if (interrupted)
			result = fail(err, EINTR, "interrupted");
		for (size_t i = 0; !result && i < experiment->concurrency; i++) {
			if (samples[i].digest != results->samples->digest)
				result = fail(err, EBADMSG,
					      "the strategies %s and %s gave different bytes",
					      experiment->methods[0]->name,
					      experiment->methods[method]->name);
		}
		meter_show(&meter, trial, total);
	}
	meter_stop(&meter);
	return result;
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
	for (size_t i = 0; i < experiment->method_count; i++) {
		if (!strcmp(experiment->methods[i]->name, "default"))
			method = experiment->methods[i];
	}
	if (arrivals && !bench_trial(&single, method, &sample, arrivals, err))
		result = plot_arrivals(arrivals, method->name, path, err);
	sparse_free(arrivals, sizeof(*arrivals));
	return result;
}

static int measure_and_report(const struct experiment *experiment,
			      const struct bench_outputs *outputs, struct error *err)
{
	size_t count = experiment->method_count * experiment->runs * experiment->concurrency;
	struct results results = { experiment, allocate(count * sizeof(struct sample), err),
				   time_page_fault() };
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
	    (outputs->plot && plot_comparison(&results, outputs->plot, err)))
		goto out;
	result = outputs->timeline ? plot_timeline(experiment, outputs->timeline, err) : 0;
out:
	output_close(csv);
	output_close(json);
	free(results.samples);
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

static int prepare(struct experiment *experiment, struct snapshot *snapshot, const char *replay,
		   const struct bench_outputs *outputs, struct error *err)
{
	const char *paths[] = { replay, outputs->json, outputs->csv, outputs->plot,
				outputs->timeline };

	for (size_t i = 1; i < ARRAY_SIZE(paths); i++) {
		for (size_t n = 0; n < i; n++) {
			if (output_check_distinct(paths[i], paths[n],
						  n ? "another output" : "the trace to replay",
						  err) ||
			    snapshot_check_output(snapshot, paths[i], err))
				return -1;
		}
	}
	if ((outputs->plot && plot_check(outputs->plot, err)) ||
	    (outputs->timeline && plot_check(outputs->timeline, err)))
		return -1;
	return replay ? trace_read(&experiment->trace, replay, snapshot->pages.page_count, err) : 0;
}

int bench_run(struct experiment *experiment, const char *replay,
	      const struct bench_outputs *outputs, struct error *err)
{
	struct snapshot *snapshot = snapshot_open(experiment->snapshot, err);
	int result = snapshot ? prepare(experiment, snapshot, replay, outputs, err) : -1;
	struct props props = { .raw_fds = { -1, -1 } };

	signal(SIGINT, on_interrupt);
	if (!result)
		result = make_props(&props, experiment, snapshot, err);
	snapshot_close(snapshot);
	if (!result)
		result = measure_and_report(experiment, outputs, err);
	remove_props(&props, experiment);
	trace_free(&experiment->trace);
	return result;
}
