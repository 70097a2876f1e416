/* Makes an HTTP request of a server in a guest, through the agent. */
#pragma once

#include "vmm/session/agent/client.h"

struct http_request {
	uint16_t port;
	const char *path; /* with any query */
};

/*
 * Sends a GET, and reads the whole answer. Fails with EAGAIN if that is "503 Service Unavailable",
 * and with EPROTO if it is any other error. The agent must be connected anew afterwards.
 */
int agent_http_get(struct agent *agent, const struct http_request *request, struct error *err);
