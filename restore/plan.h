/* Decides what to do next for a client when no fault is waiting. The caller does the locking. */
#pragma once

#include "restore/readahead.h"
#include "snapshot-format/hot.h"

/* In order of urgency. */
enum job_kind {
	JOB_CHECK, /* see whether the client is still there, and is waiting for anything */
	JOB_HINT,  /* tell storage that the hot set is wanted */
	JOB_READAHEAD,
	JOB_HOT,
	JOB_FILL,
	JOB_KINDS,
};

struct job {
	enum job_kind kind;
	uint64_t window;
	uint64_t window_count;
	uint64_t mask;	  /* the pages to load in each window */
	uint64_t written; /* those that are expected to be written */
};

struct plan {
	struct readahead readahead;
	const struct hot_batch *batches;
	/* For each kind but JOB_READAHEAD, which has no end: its jobs, by how far they have got. */
	uint64_t total[JOB_KINDS], started[JOB_KINDS], done[JOB_KINDS];
	bool fill_has_gaps;
};

/* `hot` is NULL to load no hot set. */
void plan_init(struct plan *plan, const struct hot_set *hot, uint64_t page_count);

/* Adds a fill of every page, unless there is one. */
void plan_add_fill(struct plan *plan);

/* Adds a check, and starts the fill over if it has come to its end with gaps. */
void plan_add_check(struct plan *plan);

bool plan_has_job(const struct plan *plan);

/* There must be a job. */
struct job plan_take_job(struct plan *plan);

/* Returns true for the last job of its kind. */
bool plan_job_done(struct plan *plan, const struct job *job);
