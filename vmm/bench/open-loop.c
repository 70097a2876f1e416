/*
 * An open loop has as many slots as the concurrency. A request takes one that is free, or waits for
 * one, and its time counts from when it was due either way. A standby takes its slot ahead of time.
 */
#include <signal.h>
#include <sys/wait.h>

#include "vmm/bench/processes.h"

/* For standbys to get going again before the first request. */
#define LEAD_NS (50 * NS_PER_MS)

struct open_loop {
	const struct experiment *experiment;
	const struct method *method;
	struct assignment *all, *slots[MAX_CONCURRENCY]; /* a free slot is NULL */
	unsigned int started, running;
};

static int start_next(struct open_loop *loop, struct error *err)
{
	struct assignment *next = &loop->all[loop->started];

	while (loop->slots[next->slot])
		next->slot++;
	next->sample.request = loop->started++ % loop->experiment->request_count;
	loop->slots[next->slot] = next;
	loop->running++;
	return process_start(loop->experiment, loop->method, next, err);
}

static int reap(struct open_loop *loop, struct error *err)
{
	for (unsigned int i = 0; i < loop->experiment->concurrency; i++) {
		struct assignment *ended = loop->slots[i];
		int status;

		if (!ended || waitpid(ended->pid, &status, WNOHANG) <= 0)
			continue;
		loop->slots[i] = NULL;
		loop->running--;
		if (process_note_status(ended, status, true, err))
			return -1;
	}
	return 0;
}

/* The first standbys are ready before the clock starts, as a pool's would be. */
static int start_clock(struct open_loop *loop, struct error *err)
{
	const struct experiment *experiment = loop->experiment;
	uint64_t start_ns;

	while (loop->method->standby &&
	       loop->started < MIN(experiment->runs, experiment->concurrency)) {
		loop->all[loop->started].ready = process_stop_self;
		if (start_next(loop, err))
			return -1;
	}
	if (processes_wait(loop->all, loop->started, false, err))
		return -1;
	start_ns = monotonic_ns() + LEAD_NS;
	for (unsigned int i = 0; i < experiment->runs; i++)
		loop->all[i].due_ns = start_ns + experiment->due_ns[i];
	processes_signal(loop->all, loop->started, SIGCONT);
	return 0;
}

static int keep_schedule(struct open_loop *loop, const sigset_t *awaited, struct error *err)
{
	const struct experiment *experiment = loop->experiment;

	while (!reap(loop, err)) {
		bool may_start =
			loop->started < experiment->runs && loop->running < experiment->concurrency;
		uint64_t now_ns = monotonic_ns(), wait_ns = NS_PER_S;

		if (!may_start && !loop->running)
			return 0;
		if (may_start)
			wait_ns = loop->method->standby ?
					  0 :
					  MAX(loop->all[loop->started].due_ns, now_ns) - now_ns;
		if (sigtimedwait(awaited, NULL,
				 &(struct timespec){ wait_ns / NS_PER_S, wait_ns % NS_PER_S }) ==
		    SIGINT)
			return fail(err, EINTR, "interrupted");
		if (!wait_ns && start_next(loop, err))
			break;
	}
	return -1;
}

int bench_open_loop(const struct experiment *experiment, const struct method *method,
		    struct sample *samples, struct error *err)
{
	struct open_loop loop = { experiment, method,
				  .all = processes_prepare(experiment, method, experiment->runs,
							   err) };
	sigset_t awaited, before;
	bool failed;

	if (!loop.all)
		return -1;
	sigemptyset(&awaited);
	sigaddset(&awaited, SIGCHLD);
	sigaddset(&awaited, SIGINT);
	sigprocmask(SIG_BLOCK, &awaited, &before);
	failed = start_clock(&loop, err) || keep_schedule(&loop, &awaited, err);
	processes_finish(loop.all, experiment->runs, samples);
	sigprocmask(SIG_SETMASK, &before, NULL);
	return failed ? -1 : 0;
}
