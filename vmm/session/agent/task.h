/*
 * What thaw itself wants of the agent: to wake a restored guest, and to do the session's job. It
 * has a thread of its own, and notifies the machine when it is done.
 */
#pragma once

#include "vmm/machine/machine.h"
#include "vmm/session/agent/job.h"
#include "vmm/session/agent/wake.h"

/* What a guest must have, whether or not there is a job. */
enum agent_need {
	AGENT_OPTIONAL,
	AGENT_REQUIRED,
	AGENT_WITH_TUNNELS,
};

struct agent_task {
	/* Set by the owner. */
	struct machine *machine;
	struct agent_job *job; /* may be NULL */
	enum agent_need need;
	unsigned int wait_s;
	const struct clone_settings *settings; /* may be NULL */
	bool is_no_clone;  /* the guest goes on as the one that it was, so its hooks are not run */
	bool spares_guest; /* hooks that fail are reported, and the guest gets its input */
	bool only_job;	   /* the guest is awake, and the job makes its own connection */

	/* The thread's, until it sets `finished`. */
	struct agent agent;
	int status; /* the job's, or -1 with an error */
	struct error error;
	struct wake_log log;
	atomic_bool
		reached; /* the agent is there, and has woken the guest; the machine is notified */
	atomic_bool finished;

	struct thread thread;
};

/* Does nothing unless there is a need, a job, or a restored guest that may have an agent. */
int agent_task_start(struct agent_task *task, struct error *err);

/* Whether it has ended because the guest is not fit for input. */
bool agent_task_has_failed_guest(const struct agent_task *task);

/* Prints what the step that the wake stopped at had printed. The thread must have finished. */
void agent_task_show_output(const struct agent_task *task);

/* Waits for the thread, and cuts it short if it is still at work. The machine must be held. */
void agent_task_stop(struct agent_task *task);
