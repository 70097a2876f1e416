/* Sets a session up from another thaw that is sending its guest. */
#pragma once

#include "restore/migration/receiver.h"
#include "vmm/session/migration/endpoint.h"
#include "vmm/session/session.h"

struct arrival {
	struct session session;
	struct endpoint endpoint;
	unsigned int outage_limit_s;
	struct listener listener;
	struct receiver *receiver;
};

/* Waits for a guest, and runs it. Returns the exit status, unless a signal ended it. */
int arrival_run(struct arrival *arrival, const struct session_options *options);
