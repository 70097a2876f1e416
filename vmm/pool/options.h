/* What a pool is told on its command line. */
#pragma once

#include "vmm/core/vm.h"
#include "vmm/host/names.h"
#include "vmm/host/ports.h"

struct pool_options {
	const char *snapshot;
	struct vm_config guest;			    /* for each */
	const char *control, *console, *access_log; /* each may be NULL */
	struct name *name;			    /* may be NULL */
	bool logs_json;
	struct port_list ports;
	const char *health_path;
	bool detach;
	unsigned int size, max; /* of guests: those to keep ready, and all */
	unsigned int queue;	/* of requests that may wait for one */
	unsigned int timeout_s;
	uint64_t idle_ns;   /* 0 if it never sleeps */
	uint64_t linger_ns; /* for how long at least a guest runs on after a request */
	bool fresh;	    /* a guest serves one request, and its process ends */
	bool private;	    /* the guests do not map the shared cache */
};
