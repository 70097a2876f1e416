/* Decides what to do next for a client when no fault is waiting. The caller does the locking. */
#pragma once

#include "restore/pager/readahead.h"
#include "restore/share/extents.h"
#include "snapshot-format/layout/hot.h"

/* In order of urgency. */
enum job_kind {
	JOB_CHECK, /* see whether the client is still there, and is waiting for anything */
	JOB_HINT,  /* tell storage that the hot set is wanted */
	JOB_READAHEAD,
	JOB_HOT,  /* the pages of a batch that a trace named */
	JOB_NEAR, /* their neighbours in the hot set */
	JOB_REST, /* the rest of their window, which lets the kernel map it for later clones */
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
	const struct extents *extents;
	size_t next_batch[JOB_KINDS];
	/* For each kind but JOB_READAHEAD, which has no end: its jobs, by how far they have got. */
	uint64_t total[JOB_KINDS], started[JOB_KINDS], done[JOB_KINDS];
	bool fill_has_gaps;
	uint64_t lead_at; /* the number of hot jobs that are done once the prefetch has its lead */
	unsigned int lead_batches;
	uint64_t done_at_last_look;
	uint64_t held_jobs, spare_misses; /* of JOB_NEAR, and until those are let go */
};

/* `hot` is NULL to load no hot set, and `extents` unless the memory is shared. */
void plan_init(struct plan *plan, const struct hot_set *hot, uint64_t page_count,
	       const struct extents *extents);

/* Leaves the neighbours out, unless misses come to show that the named pages are not enough. */
void plan_hold_neighbours(struct plan *plan, size_t batch_count);

/* For a fault on a page that no trace named. */
void plan_note_miss(struct plan *plan);

static inline bool job_is_hot(const struct job *job)
{
	return job->kind >= JOB_HOT && job->kind <= JOB_NEAR;
}

bool plan_hot_set_is_done(const struct plan *plan);

/*
 * For a fault in a batch. Says whether the toucher has caught the prefetch, and would fault again
 * on the very next window. If so, it had better sleep until plan_has_lead().
 */
bool plan_note_catch(struct plan *plan, size_t batch_number);
bool plan_has_lead(const struct plan *plan);

/* After a JOB_HOT: whether a good part has come in, or the last. */
bool plan_has_new_part(const struct plan *plan);

/* Whether no hot job has ended since the last call. */
bool plan_has_stalled(struct plan *plan);

/* Adds a fill of every page, unless there is one. */
void plan_add_fill(struct plan *plan);

/* Adds a check, and starts the fill over if it has come to its end with gaps. */
void plan_add_check(struct plan *plan);

bool plan_has_job(const struct plan *plan);

/* There must be a job. */
struct job plan_take_job(struct plan *plan);

/* Returns true for the last job of its kind. */
bool plan_job_done(struct plan *plan, const struct job *job);
