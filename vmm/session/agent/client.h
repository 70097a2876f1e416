/* Talks to the agent in a guest, which is untrusted. Everything here blocks. */
#pragma once

#include <stdatomic.h>

#include "snapshot-format/base/util.h"

struct agent {
	/* Set by the owner. `attach` hands a socket to the guest's vsock device, and closes it. */
	int (*attach)(struct agent *agent, int fd, struct error *err);
	void (*on_silence)(struct agent *agent); /* optional: nothing has come for some seconds */
	bool patient; /* a guest that has yet to accept or refuse a connection has no time limit */
	atomic_bool cancelled; /* once a signal has interrupted it, each function then fails */

	int fd; /* starts as -1 */
	uint8_t *payload;
	uint8_t features; /* AGENT_HAS_*, once it is connected */
};

/* Tries for this long, and once at least. Fails with ECONNREFUSED if there is no agent. */
int agent_connect(struct agent *agent, unsigned int wait_s, struct error *err);
void agent_close(struct agent *agent);

/* Sets the guest's wall clock, and reseeds its random numbers. */
int agent_wake(struct agent *agent, struct error *err);

/* Fails if a command is too long to be sent. */
int agent_check_command(char *const *command, struct error *err);

/* Runs a command on our standard streams, and returns its exit status. */
int agent_run(struct agent *agent, char *const *command, uint32_t flags, struct error *err);
