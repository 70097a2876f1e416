/* Makes an HTTP request of a server in a guest, through the agent. */
#pragma once

#include "vmm/core/agent/client.h"

/* As much as AWS Lambda takes. */
#define MAX_BODY_BYTES (6 * MIB)

struct http_request {
	uint16_t port;
	const char *path;   /* with any query */
	const char *method; /* NULL for GET */
	struct buffer body;
};

/*
 * Sends it, and reads the whole answer. Fails with EAGAIN if that is a 502, 503 or 504, which say
 * that the server is not ready, and with EPROTO if it is any other error. The agent must be
 * connected anew afterwards.
 */
int agent_http_ask(struct agent *agent, const struct http_request *request, struct error *err);

static inline const char *http_method(const struct http_request *request)
{
	return request->method ?: "GET";
}
