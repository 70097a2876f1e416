/*
 * What thaw itself wants of the agent: to wake a restored guest, and to do the VM's job. It
 * has a thread of its own, and notifies the machine when it is done.
 */
#pragma once

#include "vmm/core/agent/job.h"
#include "vmm/core/agent/wake.h"
#include "vmm/machine/machine.h"

/* What a guest must have, whether or not there is a job. */
enum agent_need {
	AGENT_OPTIONAL,
	AGENT_IF_VSOCK, /* one, unless it has no way to be reached */
	AGENT_REQUIRED,
	AGENT_WITH_TUNNELS,
};

struct agent_config {
	struct agent_job *job; /* may be NULL */
	enum agent_need need;
	unsigned int wait_s;	   /* for the agent of a guest that is booting, if it is needed */
	unsigned int wake_limit_s; /* for a restored guest */
	const struct clone_settings *settings; /* may be NULL */
	/* No snapshot has this guest, so neither that limit nor a hook that fails ends it. */
	bool irreplaceable;
	bool is_no_clone; /* it has moved here, so its hooks are not run */
};

struct agent_task {
	struct machine *machine;
	struct agent_job *job;
	const struct agent_config *config; /* NULL if there is only the job to do */
	bool is_needed; /* the guest is not fit for use until it has been reached */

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
int agent_task_start(struct agent_task *task, struct machine *machine,
		     const struct agent_config *config, struct error *err);

/* For a guest that is awake, and a job that makes its own connection. */
int agent_task_do(struct agent_task *task, struct machine *machine, struct agent_job *job,
		  struct error *err);

/* Whether it has ended because the guest is not fit for input. */
bool agent_task_has_failed_guest(const struct agent_task *task);

/* Prints what the step that the wake stopped at had printed. The thread must have finished. */
void agent_task_show_output(const struct agent_task *task);

/* Waits for the thread, and cuts it short if it is still at work. The machine must be held. */
void agent_task_stop(struct agent_task *task);
