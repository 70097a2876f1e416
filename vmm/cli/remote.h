/* The agent of a guest that is another process's, reached through its control socket. */
#pragma once

#include "vmm/core/agent/client.h"

struct remote {
	struct agent agent;
	const char *control;
	bool stall_reported;
	uint64_t request_number; /* 0 unless it is a pool's */
};

/* Its agent is then ready for agent_connect(). */
void remote_init(struct remote *remote, const char *control);

/* Replaces an error with what a pool knows of it, since a connection that is cut cannot say why. */
void remote_find_cause(const struct remote *remote, struct error *err);
