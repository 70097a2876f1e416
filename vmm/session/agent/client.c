#include "vmm/session/agent/client.h"

#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#include "vmm/host/terminal.h"
#include "vmm/session/agent/protocol.h"

#define MAX_RETRY_MS 200
#define SILENCE_MS   3000

/* An older agent sets the time that it was sent, so it is sent another if that took this long. */
#define SLOW_WAKE_NS (NS_PER_S / 2)
#define MAX_WAKES    10

/* For a guest that has taken up a connection, and is slow to answer it. */
#define MIN_ANSWER_S 30

static int lost(struct error *err)
{
	return fail(err, ECONNRESET,
		    "the guest or its agent went away before the command had ended");
}

static int wait_for(struct agent *agent, struct pollfd *polled, size_t count, uint64_t deadline_ns,
		    struct error *err)
{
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

static int read_all(struct agent *agent, void *data, size_t size_bytes, uint64_t deadline_ns,
		    struct error *err)
{
	struct pollfd input = { .fd = agent->fd, .events = POLLIN };

	for (size_t done = 0; done < size_bytes;) {
		ssize_t got = recv(agent->fd, (char *)data + done, size_bytes - done, MSG_DONTWAIT);

		if (got > 0)
			done += got;
		else if (!got || errno != EAGAIN)
			return lost(err);
		else if (wait_for(agent, &input, 1, deadline_ns, err))
			return -1;
	}
	return 0;
}

static int write_all(struct agent *agent, int fd, const void *data, size_t size_bytes,
		     struct error *err)
{
	struct pollfd room = { .fd = fd, .events = POLLOUT };

	for (size_t done = 0; done < size_bytes;) {
		const char *next = (const char *)data + done;
		ssize_t written = fd == agent->fd ?
					  send(fd, next, size_bytes - done, MSG_NOSIGNAL) :
					  write(fd, next, size_bytes - done);

		/* The agent's last words may be waiting, so it is reading that finds it gone. */
		if (written < 0 && errno != EAGAIN && errno != EINTR)
			return fd == agent->fd ?
				       0 :
				       fail_errno(err, "cannot pass on the command's output");
		done += MAX(written, 0);
		if (done < size_bytes && wait_for(agent, &room, 1, 0, err))
			return -1;
	}
	return 0;
}

/* The payload is in agent->payload, which has room for a header before it. */
static int send_message(struct agent *agent, enum agent_message type, size_t size_bytes,
			struct error *err)
{
	struct agent_header *header = (struct agent_header *)agent->payload - 1;

	*header = (struct agent_header){ type, size_bytes };
	return write_all(agent, agent->fd, header, sizeof(*header) + size_bytes, err);
}

static int nonsense(struct error *err)
{
	return fail(err, EPROTO, "what listens on the guest's vsock port %d is not thaw's agent",
		    AGENT_PORT);
}

static int receive(struct agent *agent, struct agent_header *header, uint64_t deadline_ns,
		   struct error *err)
{
	if (read_all(agent, header, sizeof(*header), deadline_ns, err))
		return -1;
	if (header->size_bytes > AGENT_MAX_PAYLOAD_BYTES)
		return nonsense(err);
	return read_all(agent, agent->payload, header->size_bytes, deadline_ns, err);
}

static int take_hello(struct agent *agent, uint64_t deadline_ns, struct error *err)
{
	struct agent_header header;

	if (receive(agent, &header, deadline_ns, err))
		return -1;
	agent->features = header.size_bytes ? agent->payload[0] : 0;
	return header.type == AGENT_HELLO ? 0 : nonsense(err);
}

static int try_to_connect(struct agent *agent, uint64_t deadline_ns, struct error *err)
{
	char line[32], byte = 0;
	int pair[2];

	close_if_open(agent->fd);
	agent->fd = -1;
	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, pair))
		return fail_errno(err, "cannot create a socket");
	agent->fd = pair[0];
	if (write_all(agent, agent->fd, line, sprintf(line, "CONNECT %d\n", AGENT_PORT), err)) {
		close(pair[1]);
		return -1;
	}
	if (agent->attach(agent, pair[1], err))
		return -1;
	while (byte != '\n') {
		if (read_all(agent, &byte, 1, deadline_ns, err))
			return -1;
	}
	return take_hello(agent, deadline_ns, err);
}

int agent_connect(struct agent *agent, unsigned int wait_s, struct error *err)
{
	uint64_t start_ns = monotonic_ns();
	uint64_t deadline_ns = agent->patient ? 0 : start_ns + MAX(wait_s, MIN_ANSWER_S) * NS_PER_S;

	if (!agent->payload) {
		struct agent_header *header =
			allocate(sizeof(*header) + AGENT_MAX_PAYLOAD_BYTES, err);

		if (!header)
			return -1;
		agent->payload = (uint8_t *)(header + 1);
	}
	for (int delay_ms = 1; try_to_connect(agent, deadline_ns, err);
	     delay_ms = MIN(2 * delay_ms, MAX_RETRY_MS)) {
		if (err->code != ECONNRESET || agent->cancelled)
			return -1;
		if (monotonic_ns() >= start_ns + wait_s * NS_PER_S)
			return fail(
				err, ECONNREFUSED,
				"no agent is listening in the guest; make the guest with images/make-guest, or raise --wait if it is still booting");
		poll(NULL, 0, delay_ms);
	}
	return 0;
}

void agent_close(struct agent *agent)
{
	close_if_open(agent->fd);
	free(agent->payload ? (struct agent_header *)agent->payload - 1 : NULL);
}

/* The time is taken once the agent is waiting for it, so that it does not grow old on the way. */
static int wake_once(struct agent *agent, struct agent_awake *answer, struct error *err)
{
	struct agent_wake *wake = (void *)agent->payload;
	struct agent_header header;
	struct timespec now;

	if (random_fill(wake->seed, sizeof(wake->seed), err))
		return -1;
	clock_gettime(CLOCK_REALTIME, &now);
	wake->realtime_ns = now.tv_sec * NS_PER_S + now.tv_nsec;
	if (send_message(agent, AGENT_WAKE, sizeof(*wake), err) || receive(agent, &header, 0, err))
		return -1;
	if (header.type != AGENT_AWAKE)
		return nonsense(err);
	memcpy(answer, agent->payload, MIN(header.size_bytes, sizeof(*answer)));
	if (!answer->done)
		return fail(
			err, EPERM,
			"the guest's agent cannot set its clock and reseed; start the agent as root");
	return 0;
}

int agent_wake(struct agent *agent, struct error *err)
{
	for (int wakes = 0; wakes < MAX_WAKES; wakes++) {
		struct agent_awake answer = { 0 };
		uint64_t start_ns = monotonic_ns();

		if (wake_once(agent, &answer, err))
			return -1;
		if (answer.exact || monotonic_ns() - start_ns < SLOW_WAKE_NS)
			break;
	}
	return 0;
}

int agent_check_command(char *const *command, struct error *err)
{
	size_t size_bytes = sizeof(uint32_t);

	while (*command)
		size_bytes += strlen(*command++) + 1;
	if (size_bytes > AGENT_MAX_PAYLOAD_BYTES)
		return fail(err, E2BIG,
			    "a command may have %d KiB in all; pass more on standard input",
			    AGENT_MAX_PAYLOAD_BYTES / 1024);
	return 0;
}

static int send_command(struct agent *agent, char *const *command, uint32_t flags,
			struct error *err)
{
	char *next = mempcpy(agent->payload, &flags, sizeof(flags));

	if (agent_check_command(command, err))
		return -1;
	while (*command)
		next = stpcpy(next, *command++) + 1;
	return send_message(agent, AGENT_RUN, next - (char *)agent->payload, err);
}

static int send_input(struct agent *agent, struct pollfd *input, struct error *err)
{
	ssize_t size_bytes = read(STDIN_FILENO, agent->payload, AGENT_CHUNK_BYTES);

	if (size_bytes < 0 && (errno == EAGAIN || errno == EINTR))
		return 0;
	/* The job has been put in the background, and what is being typed is for the shell. */
	if (size_bytes < 0 && errno == EIO && !terminal_is_ours()) {
		poll(NULL, 0, MAX_RETRY_MS);
		return 0;
	}
	/* As nohup leaves it, it is open only for writing. */
	if (size_bytes < 0 && errno != EBADF)
		return fail_errno(err, "cannot read standard input");
	input->fd = -1;
	return send_message(agent, AGENT_STDIN, MAX(size_bytes, 0), err);
}

int agent_run(struct agent *agent, char *const *command, uint32_t flags, struct error *err)
{
	struct pollfd polled[] = { { agent->fd, POLLIN, 0 }, { STDIN_FILENO, POLLIN, 0 } };
	struct agent_header header;

	if (send_command(agent, command, flags, err))
		return -1;
	/* To read its terminal would stop a job that is in the background. */
	if (!terminal_is_ours()) {
		polled[1].fd = -1;
		if (send_message(agent, AGENT_STDIN, 0, err))
			return -1;
	}
	while (!wait_for(agent, polled, ARRAY_SIZE(polled), 0, err)) {
		if (polled[1].revents && send_input(agent, &polled[1], err))
			break;
		if (!polled[0].revents)
			continue;
		if (receive(agent, &header, 0, err))
			break;
		if (header.type == AGENT_EXIT && header.size_bytes)
			return agent->payload[0];
		if (header.type == AGENT_MORE)
			polled[1].fd = STDIN_FILENO;
		else if (header.type != AGENT_STDOUT && header.type != AGENT_STDERR)
			return nonsense(err);
		else if (write_all(agent,
				   header.type == AGENT_STDOUT ? STDOUT_FILENO : STDERR_FILENO,
				   agent->payload, header.size_bytes, err))
			break;
	}
	return -1;
}
