#include "vmm/core/agent/client.h"

#include <limits.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "vmm/agent/protocol.h"

#define MAX_RETRY_MS 200
#define SILENCE_MS   3000

/* For a guest that has taken up a connection, and is slow to answer it. */
#define MIN_ANSWER_S 30

static int lost(struct error *err)
{
	return fail(err, ECONNRESET,
		    "the guest or its agent went away before the command had ended");
}

int agent_poll(struct agent *agent, struct pollfd *polled, size_t count, uint64_t deadline_ns,
	       struct error *err)
{
	deadline_ns = deadline_ns ?: agent->deadline_ns;
	while (!agent->cancelled) {
		uint64_t now_ns = monotonic_ns();
		uint64_t left_ms = deadline_ns ?
					   howmany(MAX(deadline_ns, now_ns) - now_ns, NS_PER_MS) :
					   UINT64_MAX;
		int ready = poll(polled, count, (int)MIN(left_ms, SILENCE_MS));

		if (ready > 0)
			return 0;
		if (!ready && agent->on_silence)
			agent->on_silence(agent);
		if (!ready && left_ms <= SILENCE_MS)
			return fail(
				err, ETIMEDOUT,
				"the guest does not answer; check that it is running, or raise --wait");
	}
	return fail(err, ECANCELED, "the VM was stopped before the command had ended");
}

ssize_t agent_read_some(struct agent *agent, void *data, size_t size_bytes, uint64_t deadline_ns,
			struct error *err)
{
	struct pollfd input = { .fd = agent->fd, .events = POLLIN };
	ssize_t got;

	while ((got = recv(agent->fd, data, size_bytes, MSG_DONTWAIT)) < 0 && errno == EAGAIN) {
		if (agent_poll(agent, &input, 1, deadline_ns, err))
			return -1;
	}
	return MAX(got, 0);
}

static int read_all(struct agent *agent, void *data, size_t size_bytes, uint64_t deadline_ns,
		    struct error *err)
{
	for (size_t done = 0; done < size_bytes;) {
		ssize_t got = agent_read_some(agent, (char *)data + done, size_bytes - done,
					      deadline_ns, err);

		if (got <= 0)
			return got ? -1 : lost(err);
		done += got;
	}
	return 0;
}

int agent_write(struct agent *agent, int fd, const void *data, size_t size_bytes, struct error *err)
{
	struct pollfd room = { .fd = fd, .events = POLLOUT };

	for (size_t done = 0; done < size_bytes;) {
		const char *next = (const char *)data + done;
		/*
		 * So much fits in a pipe that has any room, so the deadline is not slept through.
		 */
		bool is_timed = agent->deadline_ns && fd != agent->fd;
		size_t part_bytes = is_timed ? MIN(size_bytes - done, PIPE_BUF) : size_bytes - done;
		ssize_t written;

		if (is_timed && agent_poll(agent, &room, 1, 0, err))
			return -1;
		written = fd == agent->fd ? send(fd, next, part_bytes, MSG_NOSIGNAL) :
					    write(fd, next, part_bytes);
		/* The agent's last words may be waiting, so it is reading that finds it gone. */
		if (written < 0 && errno != EAGAIN && errno != EINTR)
			return fd == agent->fd ?
				       0 :
				       fail_errno(err, "cannot pass on the command's output");
		done += MAX(written, 0);
		if (done < size_bytes && agent_poll(agent, &room, 1, 0, err))
			return -1;
	}
	return 0;
}

/* agent->payload has room for a header before it. */
int agent_send(struct agent *agent, enum agent_message type, size_t size_bytes, struct error *err)
{
	struct agent_header *header = (struct agent_header *)agent->payload - 1;

	*header = (struct agent_header){ type, size_bytes };
	return agent_write(agent, agent->fd, header, sizeof(*header) + size_bytes, err);
}

int agent_refuse_message(struct error *err)
{
	return fail(err, EPROTO, "what listens on the guest's vsock port %d is not thaw's agent",
		    AGENT_PORT);
}

int agent_receive(struct agent *agent, struct agent_header *header, uint64_t deadline_ns,
		  struct error *err)
{
	if (read_all(agent, header, sizeof(*header), deadline_ns, err))
		return -1;
	if (header->size_bytes > AGENT_MAX_PAYLOAD_BYTES)
		return agent_refuse_message(err);
	return read_all(agent, agent->payload, header->size_bytes, deadline_ns, err);
}

static int take_hello(struct agent *agent, uint64_t deadline_ns, struct error *err)
{
	struct agent_header header;

	if (agent_receive(agent, &header, deadline_ns, err))
		return -1;
	agent->features = header.size_bytes ? agent->payload[0] : 0;
	return header.type == AGENT_HELLO ? 0 : agent_refuse_message(err);
}

static int open_port(struct agent *agent, unsigned int port, uint64_t deadline_ns,
		     struct error *err)
{
	char line[32], byte = 0;
	int pair[2];

	close_if_open(agent->fd);
	agent->fd = -1;
	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, pair))
		return fail_errno(err, "cannot create a socket");
	agent->fd = pair[0];
	if (agent_write(agent, agent->fd, line, sprintf(line, "CONNECT %u\n", port), err)) {
		close(pair[1]);
		return -1;
	}
	if (agent->attach(agent, pair[1], err))
		return -1;
	for (size_t at = 0; byte != '\n'; at++) {
		if (read_all(agent, &byte, 1, deadline_ns, err))
			return -1;
		if (at < sizeof(line))
			line[at] = byte;
	}
	if (!strncmp(line, AGENT_NO_GUEST, strlen(AGENT_NO_GUEST)))
		return fail(
			err, EBUSY,
			"no guest of the pool came free within its --timeout; see its messages, or raise its --max");
	return 0;
}

static int try_to_connect(struct agent *agent, uint64_t deadline_ns, struct error *err)
{
	if (open_port(agent, AGENT_PORT, deadline_ns, err))
		return -1;
	return take_hello(agent, deadline_ns, err);
}

int agent_open_tunnel(struct agent *agent, uint16_t port, struct error *err)
{
	struct agent_tunnel tunnel = { .port = port };

	if (open_port(agent, AGENT_TUNNEL_PORT, 0, err))
		return -1;
	return agent_write(agent, agent->fd, &tunnel, sizeof(tunnel), err);
}

int agent_allocate(struct agent *agent, struct error *err)
{
	struct agent_header *header;

	if (agent->payload)
		return 0;
	header = allocate(sizeof(*header) + AGENT_MAX_PAYLOAD_BYTES, err);
	agent->payload = header ? (uint8_t *)(header + 1) : NULL;
	return header ? 0 : -1;
}

int agent_connect(struct agent *agent, unsigned int wait_s, struct error *err)
{
	uint64_t start_ns = monotonic_ns();
	uint64_t deadline_ns = agent->patient ? 0 : start_ns + MAX(wait_s, MIN_ANSWER_S) * NS_PER_S;

	if (agent_allocate(agent, err))
		return -1;
	for (int delay_ms = 1; try_to_connect(agent, deadline_ns, err);
	     delay_ms = MIN(2 * delay_ms, MAX_RETRY_MS)) {
		if (err->code != ECONNRESET || agent->cancelled)
			return -1;
		if (monotonic_ns() >= start_ns + wait_s * NS_PER_S)
			return fail(
				err, ECONNREFUSED,
				"no agent is listening in the guest; make the guest with 'thaw make-guest', or raise --wait if it is still booting");
		poll(NULL, 0, delay_ms);
	}
	return 0;
}

void agent_close(struct agent *agent)
{
	close_if_open(agent->fd);
	free(agent->payload ? (struct agent_header *)agent->payload - 1 : NULL);
}

int agent_ask(struct agent *agent, enum agent_message type, const void *payload, size_t size_bytes,
	      unsigned int wait_s, struct error *err)
{
	uint64_t deadline_ns = wait_s ? monotonic_ns() + wait_s * NS_PER_S : 0;
	struct agent_header header;

	memmove(agent->payload, payload, size_bytes);
	if (agent_send(agent, type, size_bytes, err) ||
	    agent_receive(agent, &header, deadline_ns, err))
		return -1;
	if (header.type != AGENT_DONE || !header.size_bytes)
		return agent_refuse_message(err);
	return !!agent->payload[0];
}
