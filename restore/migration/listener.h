/* Where the destination of a migration lets the source in, at first and after each outage. */
#pragma once

#include "restore/migration/channel.h"

struct source_listener {
	int listen_fd;	       /* non-blocking; borrowed */
	int stop_fd;	       /* cancels */
	const struct key *key; /* NULL for no TLS */
	unsigned int outage_limit_s;
	void (*refused)(void *context, const struct error *err); /* a peer was turned away */
	void *context;
	struct hello hello; /* of the last connection that was let in */
};

/*
 * Opens a channel for each role, all of which are closed until then. With `resuming` only the same
 * source will do, and only within the limit on an outage, counted from since_ns.
 */
int source_listener_accept(struct source_listener *listener, struct channel *channels,
			   bool resuming, uint64_t since_ns, struct error *err);
