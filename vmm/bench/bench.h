/*
 * Cold-start experiments. A trial starts some processes that each restore a snapshot in one way,
 * and either run its guest until it answers a request, or replay a trace over its memory.
 */
#pragma once

#include "vmm/host/json.h"
#include "vmm/session/stats.h"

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
#define MAX_METHODS 24

struct experiment {
	const char *snapshot;
	const char *request, *exit_on; /* for a guest */
	const char *warm_up;	       /* that other request, for a guest; may be NULL */
	struct trace trace;	       /* for a replay */
	const char *raw[2];	       /* for MEMORY_FILE, by `sequential` */
	const char *share_folders[2];  /* by `finds_cache` */
	const struct method *methods[MAX_METHODS];
	size_t method_count;
	unsigned int runs, concurrency;
	bool cold;
};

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
	METRICS,
};

struct sample {
	double values[METRICS];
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
int bench_trial(const struct experiment *experiment, const struct method *method,
		struct sample *samples, struct arrivals *arrivals, struct error *err);

/* Drops a file from the page cache. The path may be NULL. */
void bench_evict(const char *path);

/* What one process of a trial does. Calls `done` while its memory is still mapped. */
int bench_restore(const struct experiment *experiment, const struct method *method,
		  struct sample *sample, struct arrivals *arrivals, void (*done)(void),
		  struct error *err);

/* The samples of every method, by method, run and process. */
struct results {
	const struct experiment *experiment;
	struct sample *samples;
	uint64_t page_fault_ns; /* what the first touch of a page costs on this host */
};

static inline struct sample *results_of(const struct results *results, size_t method, size_t run)
{
	return results->samples +
	       (method * results->experiment->runs + run) * results->experiment->concurrency;
}

/* By the nearest rank. */
double results_percentile(const struct results *results, size_t method, enum metric metric,
			  unsigned int percent);

void results_print_table(const struct results *results);

/* These commit the output. */
int results_write_json(const struct results *results, struct output *output, struct error *err);
int results_write_csv(const struct results *results, struct output *output, struct error *err);

/* The file's ending chooses between SVG and PNG. */
int plot_comparison(const struct results *results, const char *path, struct error *err);
int plot_arrivals(const struct arrivals *arrivals, const char *title, const char *path,
		  struct error *err);

/* Fails unless gnuplot is there, and can make such a file. */
int plot_check(const char *path, struct error *err);

/* "emulated" in the lab, and otherwise nothing. */
const char *bench_time_label(void);
