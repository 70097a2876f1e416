/* Work to be done with a guest's agent. A VM that has some has met its goal when it is done. */
#pragma once

#include "vmm/core/agent/client.h"

struct machine;

struct agent_job {
	/* On a thread of its own, once the guest is awake. Returns an exit status, or -1. */
	int (*run)(struct agent_job *job, struct agent *agent, struct machine *machine,
		   struct error *err);
	/*
	 * Optional, and on another thread: offers it a signal. Returns whether it has taken that.
	 */
	bool (*take_signal)(struct agent_job *job, int number);
	/*
	 * What has yet to happen, to follow "the guest powered off before". The job may change it.
	 */
	const char *_Atomic awaited;
};
