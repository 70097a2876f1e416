/*
 * What thaw itself wants of the agent: to wake a restored guest, and to run the command of
 * `thaw run` or `thaw restore`. It has a thread of its own, and notifies the machine when it is
 * done.
 */
#pragma once

#include "vmm/machine/machine.h"
#include "vmm/session/agent/client.h"

/* What a guest must have, whether or not there is a command. */
enum agent_need {
	AGENT_OPTIONAL,
	AGENT_REQUIRED,
	AGENT_WITH_TUNNELS,
};

struct agent_task {
	/* Set by the owner. */
	struct machine *machine;
	char *const *command; /* may be NULL */
	enum agent_need need;
	uint32_t flags;
	unsigned int wait_s;

	/* The thread's, until it sets `finished`. */
	struct agent agent;
	int status; /* the command's, or -1 with an error */
	struct error error;
	atomic_bool
		reached; /* the agent is there, and has woken the guest; the machine is notified */
	atomic_bool finished;

	struct thread thread;
};

/* Does nothing unless there is a need, a command, or a restored guest that may have an agent. */
int agent_task_start(struct agent_task *task, struct error *err);

/* Waits for the thread, and cuts it short if it is still at work. The machine must be held. */
void agent_task_stop(struct agent_task *task);
