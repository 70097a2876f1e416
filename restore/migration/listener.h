/* Where the destination of a migration lets the source in, at first and after each outage. */
#pragma once

#include "restore/migration/receiver.h"

struct source_listener {
	const struct receiver_config *config;
	int stop_fd;
	struct hello hello; /* of the last connection that was let in */
};

/*
 * Opens a channel for each role, all of which are closed until then. With `resuming` only the same
 * source will do, and only within the limit on an outage, counted from since_ns.
 */
int source_listener_accept(struct source_listener *listener, struct channel *channels,
			   bool resuming, uint64_t since_ns, struct error *err);
