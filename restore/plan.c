#include "restore/plan.h"

/* Most windows of a large guest are empty, and not worth a trip through the scheduler each. */
#define FILL_JOB_WINDOWS 64

void plan_init(struct plan *plan, const struct hot_set *hot, uint64_t page_count)
{
	*plan = (struct plan){ .readahead.window_count = window_count(page_count) };
	if (hot && hot->batch_count) {
		plan->batches = hot->batches;
		plan->total[JOB_HINT] = 1;
		plan->total[JOB_HOT] = hot->batch_count;
	} else {
		plan->readahead.blind = true;
	}
}

void plan_add_fill(struct plan *plan)
{
	plan->total[JOB_FILL] = howmany(plan->readahead.window_count, FILL_JOB_WINDOWS);
}

void plan_add_check(struct plan *plan)
{
	plan->total[JOB_CHECK] = plan->started[JOB_CHECK] + 1;
	if (plan->fill_has_gaps && plan->done[JOB_FILL] == plan->total[JOB_FILL]) {
		plan->started[JOB_FILL] = plan->done[JOB_FILL] = 0;
		plan->fill_has_gaps = false;
	}
}

static enum job_kind next_kind(const struct plan *plan)
{
	enum job_kind kind;

	for (kind = 0; kind < JOB_KINDS; kind++) {
		if (kind == JOB_READAHEAD ? !readahead_is_empty(&plan->readahead) :
					    plan->started[kind] < plan->total[kind])
			break;
	}
	return kind;
}

bool plan_has_job(const struct plan *plan)
{
	return next_kind(plan) != JOB_KINDS;
}

struct job plan_take_job(struct plan *plan)
{
	struct job job = { .kind = next_kind(plan), .window_count = 1, .mask = WHOLE_WINDOW };
	uint64_t number = plan->started[job.kind]++;

	switch (job.kind) {
	case JOB_READAHEAD:
		job.window = readahead_take(&plan->readahead);
		break;
	case JOB_HOT:
		job.window = plan->batches[number].window;
		job.mask = plan->batches[number].load;
		job.written = plan->batches[number].written;
		break;
	case JOB_FILL:
		job.window = number * FILL_JOB_WINDOWS;
		job.window_count = MIN(FILL_JOB_WINDOWS, plan->readahead.window_count - job.window);
		break;
	default:
		break;
	}
	return job;
}

bool plan_job_done(struct plan *plan, const struct job *job)
{
	return ++plan->done[job->kind] == plan->total[job->kind];
}
