/* Guests that stand ready, so that each request gets one that nobody has used. */
#pragma once

#include "vmm/session/session.h"

struct pool_options {
	const char *snapshot;
	struct session_options guest; /* for each; its ports, socket and --detach are the pool's */
	unsigned int size, max;	      /* of guests: those to keep ready, and all */
	unsigned int queue;	      /* of requests that may wait for one */
	unsigned int timeout_s;
	bool fresh;   /* a guest serves one request, and its process ends */
	bool private; /* the guests do not map the shared cache */
};

/* Serves until it is told to stop. Reports what goes wrong, and returns the exit status. */
int pool_run(const struct pool_options *options);
