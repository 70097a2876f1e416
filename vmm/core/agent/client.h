/* Talks to the agent in a guest, which is untrusted. Everything here blocks. */
#pragma once

#include <poll.h>
#include <stdatomic.h>

#include "snapshot-format/base/util.h"
#include "vmm/agent/protocol.h"

/* The line with which a pool answers CONNECT, if no guest has come free in time. */
#define AGENT_NO_GUEST "BUSY"

struct agent {
	/* Set by the owner. `attach` hands a socket to the guest's vsock device, and closes it. */
	int (*attach)(struct agent *agent, int fd, struct error *err);
	void (*on_silence)(struct agent *agent); /* optional: nothing has come for some seconds */
	bool patient; /* a guest that has yet to accept or refuse a connection has no time limit */
	uint64_t deadline_ns;  /* unless 0, when to fail with ETIMEDOUT */
	atomic_bool cancelled; /* once a signal has interrupted it, each function then fails */

	int fd; /* starts as -1 */
	uint8_t *payload;
	uint8_t features;      /* AGENT_HAS_*, once it is connected */
	bool reads_host_clock; /* as its last wake has shown */
};

/* Makes room for payloads. To connect does that too. */
int agent_allocate(struct agent *agent, struct error *err);

/* Tries for this long, and once at least. Fails with ECONNREFUSED if there is no agent. */
int agent_connect(struct agent *agent, unsigned int wait_s, struct error *err);
void agent_close(struct agent *agent);

/* Makes agent->fd a connection to a TCP port in the guest, in place of the one to the agent. */
int agent_open_tunnel(struct agent *agent, uint16_t port, struct error *err);

/*
 * Sends a message that AGENT_DONE answers, and returns that answer, which is 1 or 0. A wait of 0 is
 * as long as the agent's own deadline allows.
 */
int agent_ask(struct agent *agent, enum agent_message type, const void *payload, size_t size_bytes,
	      unsigned int wait_s, struct error *err);

/*
 * The parts of a conversation. A payload is in agent->payload. A deadline of 0 is the agent's own.
 */
int agent_poll(struct agent *agent, struct pollfd *polled, size_t count, uint64_t deadline_ns,
	       struct error *err);
ssize_t agent_read_some(struct agent *agent, void *data, size_t size_bytes, uint64_t deadline_ns,
			struct error *err); /* 0 at the end */
int agent_write(struct agent *agent, int fd, const void *data, size_t size_bytes,
		struct error *err);
int agent_send(struct agent *agent, enum agent_message type, size_t size_bytes, struct error *err);
int agent_receive(struct agent *agent, struct agent_header *header, uint64_t deadline_ns,
		  struct error *err);
int agent_refuse_message(struct error *err);
