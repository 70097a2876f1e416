/* Has the agent set the wall clock of a guest whose clocks have stood still. Input waits for it. */
#pragma once

#include "vmm/session/agent/task.h"

/* It is the main thread's. */
struct resume {
	struct agent_job job;
	struct agent_task task;
	unsigned int limit_s;
	unsigned int stop_count; /* the machine's, when the task last began */
};

/* Call whenever the machine has notified. */
void resume_update(struct resume *resume, struct machine *machine, unsigned int limit_s);

/* For a machine that is held, and whose guest is not to go on from here. */
void resume_cancel(struct resume *resume, struct machine *machine);
