/* Has the agent set the wall clock of a guest whose clocks have stood still. Input waits for it. */
#pragma once

#include "vmm/core/agent/task.h"
#include "vmm/core/part.h"

struct resume {
	struct part part;
	const struct agent_config *config; /* set by the owner */
	struct agent_job job;
	struct agent_task task;
	unsigned int stop_count; /* the machine's, when the task last began */
};

extern const struct part_ops resume_ops;
