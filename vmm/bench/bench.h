/*
 * Cold-start experiments. A trial starts some processes that each restore a snapshot in one way,
 * and either run its guest until it answers a request, or replay a trace over its memory.
 */
#pragma once

#include <stdio.h>

#include "vmm/core/agent/command.h"
#include "vmm/core/agent/http.h"
#include "vmm/core/stats.h"
#include "vmm/devices/options.h"
#include "vmm/host/json.h"

struct method {
	const char *name;
	struct strategy strategy;
	bool exact; /* prefetch just the pages that a trace named, and do not have KVM map them */
	bool populated; /* everything is loaded before the clock starts: the floor */
	bool standby;	/* it has woken, and its hot set is mapped, before the clock starts */
	bool rewinds; /* a standby that has served another request, and is rewound after this one */
	bool by_default;
	bool tracked;	 /* as with --control */
	bool sequential; /* its raw file came into the page cache by being read from start to end */
};

/* Ends with an entry that has no name. */
extern const struct method bench_methods[];
#define MAX_METHODS	24
#define MAX_CONCURRENCY 256

/* What one restore is asked. The kind says which member counts. */
struct bench_request {
	enum {
		REQUEST_REPLAY,
		REQUEST_TEXT,
		REQUEST_HTTP,
		REQUEST_COMMAND,
	} kind;
	const char *text; /* for the console, where it may be NULL; or the path of the trace */
	struct trace trace;
	struct http_request http;
	char *const *words;
};

struct experiment {
	const char *snapshot;
	struct pin pin;
	struct bench_request *requests; /* which take turns; all or none are replays, or texts */
	size_t request_count;
	struct bench_request *warm_up; /* for a guest that is to be rewound; may be NULL */
	const char *exit_on;	       /* for texts */
	struct device_options devices;
	const char *raw[2];	      /* for MEMORY_FILE, by `sequential` */
	const char *share_folders[2]; /* by `finds_cache` */
	const struct method *methods[MAX_METHODS];
	size_t method_count;
	unsigned int runs, concurrency;
	uint64_t *due_ns; /* for an open loop: when each run is due, from the first; else NULL */
	bool keeps_taps;  /* there is one guest at a time, so it may have those that it was saved
			     with */
	bool cold;
};

static inline bool runs_guests(const struct experiment *experiment)
{
	return experiment->requests->kind != REQUEST_REPLAY;
}

static inline size_t samples_per_run(const struct experiment *experiment)
{
	return experiment->due_ns ? 1 : experiment->concurrency;
}

/* What is measured of each process. */
enum metric {
	METRIC_TOTAL_MS,
	METRIC_START_MS, /* to the first instruction, or the first touch */
	METRIC_OPEN_MS,
	METRIC_PAGER_MS,
	METRIC_VM_MS,
	METRIC_MEMORY_MS,
	METRIC_STATE_MS,
	METRIC_DEMAND_FAULTS,
	METRIC_FAULT_P99_US,
	METRIC_MAJOR_FAULTS,
	METRIC_PAGES_INSTALLED,
	METRIC_BYTES_READ,
	METRIC_DISK_BYTES,
	METRIC_PSS_BYTES,
	METRIC_TEARDOWN_MS, /* from when it starts to close down until it has been reaped */
	METRIC_REWIND_MS,
	METRIC_PRIVATE_BYTES,
	METRIC_QUEUE_MS,	    /* from when it was due until its work began */
	METRIC_SECOND_LEVEL_FAULTS, /* within the total time; these three are 0 in a replay */
	METRIC_MAPPED_BYTES,
	METRIC_HUGE_MAPPED_BYTES,
	METRICS,
};

/* Programs read the CSV by position, so its column "request" stays before this one. */
#define METRIC_AFTER_REQUEST METRIC_SECOND_LEVEL_FAULTS

struct sample {
	double values[METRICS];
	size_t request; /* its place in the list */
	uint64_t closing_ns;
	uint64_t digest; /* of the pages that a replay touched */
};

#define MAX_ARRIVALS (1 << 20)

/* When pages came in, during one restore. It is in shared memory. */
struct arrivals {
	uint64_t start_ns;
	atomic_size_t count; /* may run past the array */
	struct arrival {
		uint64_t at_ns, window, mask;
		enum {
			ARRIVAL_PREFETCHED,
			ARRIVAL_DEMANDED,
			ARRIVAL_TOUCHED
		} kind;
	} entries[MAX_ARRIVALS];
};

/* Runs one trial, which gives a sample for each process. `arrivals` may be NULL. */
int bench_trial(const struct experiment *experiment, const struct method *method, size_t run,
		struct sample *samples, struct arrivals *arrivals, struct error *err);

/* Starts a restore for each run when it is due, whether or not the earlier ones have answered. */
int bench_open_loop(const struct experiment *experiment, const struct method *method,
		    struct sample *samples, struct error *err);

/* Gives the times of a file of arrivals. There are at most `limit`. */
int schedule_read(const char *path, unsigned int limit, uint64_t **due_ns, unsigned int *count,
		  struct error *err);

/* Drops a file from the page cache. The path may be NULL. */
void bench_evict(const char *path);

/* What one process of a trial is to do, and what came of that. It is in shared memory. */
struct assignment {
	unsigned int slot;	   /* none that is running has the same */
	struct arrivals *arrivals; /* may be NULL */
	void (*ready)(void);	   /* optional: a standby is waiting for its request */
	void (*done)(void);	   /* optional: it has answered, and its memory is still mapped */
	uint64_t due_ns;	   /* 0 unless the loop is open; `ready` may set it */

	pid_t pid;
	struct sample sample; /* whose `request` is set beforehand */
	struct error err;
};

int bench_restore(const struct experiment *experiment, const struct method *method,
		  struct assignment *assignment, struct error *err);

/* The samples of every method, by method, run and process. */
struct results {
	const struct experiment *experiment;
	struct sample *samples;
	json_object *host;
	uint64_t page_fault_ns; /* what the first touch of a page costs on this host */
};

static inline struct sample *results_of(const struct results *results, size_t method, size_t run)
{
	return results->samples +
	       (method * results->experiment->runs + run) * samples_per_run(results->experiment);
}

static inline size_t results_count(const struct results *results)
{
	return results->experiment->runs * samples_per_run(results->experiment);
}

/* For qsort(), of doubles. */
int by_value(const void *a, const void *b);

/* By the nearest rank. */
double results_percentile(const struct results *results, size_t method, enum metric metric,
			  unsigned int percent);

/* Gives a 95% confidence interval for the median of the total time, unless the runs are too few. */
bool results_interval(const struct results *results, size_t method, double bounds_ms[2]);

/* The parts of the total time, in order. Each is a median, so they need not add up exactly. */
enum phase {
	PHASE_QUEUE,
	PHASE_PAGER,
	PHASE_VM,
	PHASE_MEMORY,
	PHASE_RUN,
	PHASE_REWIND,
	PHASES,
};
void results_phases(const struct results *results, size_t method, double times_ms[PHASES]);

/* Says in a few words what was measured, as in "Replay, warm cache, 1 at once". */
void results_print_title(const struct results *results, FILE *to);
void results_print_table(const struct results *results);

/* These commit the output. */
int results_write_json(const struct results *results, struct output *output, struct error *err);
int results_write_csv(const struct results *results, struct output *output, struct error *err);

/* The file's ending chooses between SVG and PNG. */
int plot_comparison(const struct results *results, const char *path, struct error *err);
int plot_distribution(const struct results *results, const char *path, struct error *err);
int plot_phases(const struct results *results, const char *path, struct error *err);
int plot_arrivals(const struct arrivals *arrivals, const char *title, const char *path,
		  struct error *err);

/* Fails unless gnuplot is there, and can make such a file. */
int plot_check(const char *path, struct error *err);

/* "emulated" in the lab, and otherwise nothing. */
const char *bench_time_label(void);

/* What a reader needs to compare results with others: the machine, its kernel, and versions. */
json_object *bench_describe_host(void);
