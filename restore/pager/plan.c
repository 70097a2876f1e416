#include "restore/pager/plan.h"

/* Most windows of a large guest are empty, and not worth a trip through the scheduler each. */
#define FILL_JOB_WINDOWS 64

/*
 * How far the prefetch gets ahead before a toucher that has caught it is woken, at first and at
 * most. A lead that grows takes a quarter off the faults, at the same speed.
 */
#define LEAD_BATCHES	 16
#define MAX_LEAD_BATCHES 64

/* Neighbours are held back until there have been this many misses, and one for so many batches. */
#define MIN_MISSES	 16
#define BATCHES_PER_MISS 10

/* What a kind of job has to load for a batch, which may be nothing. */
static uint64_t pages_for(const struct plan *plan, enum job_kind kind,
			  const struct hot_batch *batch)
{
	if (extents_bypass_pager(plan->extents, batch->window))
		return 0;
	if (kind == JOB_HOT)
		return batch->touched;
	if (kind == JOB_NEAR)
		return batch->load & ~batch->touched;
	return kind == JOB_REST && plan->extents ? WHOLE_WINDOW : 0;
}

void plan_init(struct plan *plan, const struct hot_set *hot, uint64_t page_count,
	       const struct extents *extents)
{
	size_t batch_count = hot ? hot->batch_count : 0;

	*plan = (struct plan){
		.readahead.window_count = window_count(page_count),
		/* What one clone loads, the next finds in the cache, so there guess widely. */
		.readahead.blind = !batch_count || extents,
		.batches = hot ? hot->batches : NULL,
		.extents = extents,
	};
	for (size_t i = 0; i < batch_count; i++) {
		for (enum job_kind kind = JOB_HOT; kind <= JOB_REST; kind++)
			plan->total[kind] += pages_for(plan, kind, &hot->batches[i]) != 0;
	}
	plan->total[JOB_HINT] = plan->total[JOB_HOT] || plan->total[JOB_NEAR];
}

void plan_hold_neighbours(struct plan *plan, size_t batch_count)
{
	plan->held_jobs = plan->total[JOB_NEAR];
	plan->total[JOB_NEAR] = 0;
	plan->spare_misses = MAX(batch_count / BATCHES_PER_MISS, MIN_MISSES);
}

/*
 * A toucher that is held cannot have its misses served beside the prefetch, so its lead starts
 * over.
 */
void plan_note_miss(struct plan *plan)
{
	plan->lead_batches = 0;
	if (plan->spare_misses && !--plan->spare_misses)
		plan->total[JOB_NEAR] = plan->held_jobs;
}

bool plan_hot_set_is_done(const struct plan *plan)
{
	return plan->done[JOB_HOT] == plan->total[JOB_HOT] &&
	       plan->done[JOB_NEAR] == plan->total[JOB_NEAR];
}

bool plan_note_catch(struct plan *plan, size_t batch_number)
{
	if (plan->done[JOB_HOT] == plan->total[JOB_HOT] ||
	    batch_number > plan->next_batch[JOB_HOT] + LEAD_BATCHES)
		return false;
	/*
	 * One that catches it again is the faster of the two, so it loses nothing by sleeping
	 * longer.
	 */
	plan->lead_batches = MIN(MAX(2 * plan->lead_batches, LEAD_BATCHES), MAX_LEAD_BATCHES);
	plan->lead_at = MIN(plan->done[JOB_HOT] + plan->lead_batches, plan->total[JOB_HOT]);
	return true;
}

bool plan_has_lead(const struct plan *plan)
{
	return plan->done[JOB_HOT] >= plan->lead_at;
}

bool plan_has_new_part(const struct plan *plan)
{
	return !(plan->done[JOB_HOT] % LEAD_BATCHES) || plan->done[JOB_HOT] == plan->total[JOB_HOT];
}

bool plan_has_stalled(struct plan *plan)
{
	bool stalled = plan->done[JOB_HOT] == plan->done_at_last_look;

	plan->done_at_last_look = plan->done[JOB_HOT];
	return stalled;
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
	case JOB_NEAR:
	case JOB_REST:
		do {
			const struct hot_batch *batch =
				&plan->batches[plan->next_batch[job.kind]++];

			job.window = batch->window;
			job.mask = pages_for(plan, job.kind, batch);
			job.written = batch->written;
		} while (!job.mask);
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
