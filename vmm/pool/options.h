/* What a pool is told on its command line. */
#pragma once

#include "vmm/core/vm.h"
#include "vmm/host/ports.h"

struct pool_options {
	const char *snapshot;
	struct vm_config guest; /* for each */
	const char *console;
	const char *control; /* may be NULL */
	struct port_list publish;
	bool detach;
	unsigned int size, max; /* of guests: those to keep ready, and all */
	unsigned int queue;	/* of requests that may wait for one */
	unsigned int timeout_s;
	bool fresh;   /* a guest serves one request, and its process ends */
	bool private; /* the guests do not map the shared cache */
};
