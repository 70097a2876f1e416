/* Joins a connection from the host to a TCP port of the guest's loopback. */
#include <arpa/inet.h>
#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#include "vmm/agent/agent.h"
#include "vmm/agent/protocol.h"

#define REDIAL_MS 50
#define STALL_MS  2000

/* One direction. It reads no more until it has written what it has. */
struct flow {
	int from, to;
	bool ended;
	bool refused; /* it has ended because its reader has gone */
	bool broken;  /* its source was reset, which only a write to that has been told of */
	size_t start, end;
	char *bytes;
};

static int try_address(const void *address, socklen_t size_bytes)
{
	int fd = socket(((const struct sockaddr *)address)->sa_family, SOCK_STREAM | SOCK_CLOEXEC,
			0);

	if (fd >= 0 && connect(fd, address, size_bytes)) {
		close(fd);
		return -1;
	}
	return fd;
}

static time_t uptime_s(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec;
}

/* The address that /etc/hosts gives for the guest's own name. */
static struct in_addr own_address(void)
{
	const char *text = getenv("THAW_ADDRESS") ?: "127.0.1.1";
	struct in_addr address = { htonl(INADDR_LOOPBACK) };
	char number[INET_ADDRSTRLEN];

	snprintf(number, sizeof(number), "%.*s", (int)strcspn(text, "/"), text);
	inet_pton(AF_INET, number, &address);
	return address;
}

/*
 * A server that was told to listen on "localhost" may have taken either address. Some use
 * $HOSTNAME.
 */
static int dial(struct agent_tunnel tunnel)
{
	struct sockaddr_in four = { .sin_family = AF_INET,
				    .sin_port = htons(tunnel.port),
				    .sin_addr.s_addr = htonl(INADDR_LOOPBACK) };
	struct sockaddr_in6 six = { .sin6_family = AF_INET6,
				    .sin6_port = htons(tunnel.port),
				    .sin6_addr = IN6ADDR_LOOPBACK_INIT };

	for (time_t deadline_s = uptime_s() + tunnel.wait_s;; poll(NULL, 0, REDIAL_MS)) {
		int fd = try_address(&four, sizeof(four));

		if (fd < 0)
			fd = try_address(&six, sizeof(six));
		if (fd < 0) {
			struct sockaddr_in own = four;

			own.sin_addr = own_address();
			fd = try_address(&own, sizeof(own));
		}
		if (fd >= 0 || uptime_s() >= deadline_s)
			return fd;
	}
}

bool tunnel_probe(struct agent_tunnel tunnel)
{
	int fd = dial(tunnel);

	return fd >= 0 && !close(fd);
}

/* The host stops taking bytes that we have not finished sending only if its client was reset. */
static bool is_reset(const struct flow *out)
{
	return (!out->ended || out->refused) &&
	       send(out->to, "", 0, MSG_DONTWAIT | MSG_NOSIGNAL) < 0 && errno != EAGAIN;
}

/* Does what it can without waiting. Returns false if its source has failed. */
static bool advance(struct flow *flow, struct flow *reverse)
{
	ssize_t count;

	if (flow->start == flow->end) {
		count = recv(flow->from, flow->bytes, AGENT_CHUNK_BYTES, MSG_DONTWAIT);
		if (count < 0)
			return errno == EAGAIN;
		if (!count && flow->broken)
			return false;
		flow->start = 0;
		flow->end = count;
		flow->ended = !count;
		if (flow->ended) {
			shutdown(flow->to, SHUT_WR);
			return true;
		}
	}
	count = send(flow->to, flow->bytes + flow->start, flow->end - flow->start,
		     MSG_DONTWAIT | MSG_NOSIGNAL);
	if (count >= 0) {
		flow->start += count;
	} else if (errno != EAGAIN) {
		flow->ended = flow->refused = true;
		reverse->broken = errno == ECONNRESET;
	}
	return true;
}

static struct pollfd awaited(const struct flow *flow)
{
	if (flow->ended)
		return (struct pollfd){ .fd = -1 };
	return flow->start == flow->end ? (struct pollfd){ flow->from, POLLIN, 0 } :
					  (struct pollfd){ flow->to, POLLOUT, 0 };
}

/* Nobody reads what a refused flow's source writes, so that may be stuck, and never read again. */
static bool may_be_stuck(const struct flow *flow, const struct flow *reverse)
{
	return reverse->refused && flow->start != flow->end;
}

/*
 * Returns false if the server has stalled and its client has gone. The host takes a close that no
 * shutdown came before for a reset, and passes that on.
 */
static bool relay(int host, int server)
{
	char bytes[2][AGENT_CHUNK_BYTES];
	struct flow in = { host, server, .bytes = bytes[0] };
	struct flow out = { server, host, .bytes = bytes[1] };

	while (!in.ended || !out.ended) {
		struct pollfd polled[] = { awaited(&in), awaited(&out) };
		bool is_stuck = may_be_stuck(&in, &out) || may_be_stuck(&out, &in);
		int ready =
			poll(polled, 2, is_stuck || in.start != in.end || in.ended ? STALL_MS : -1);

		if (!ready && (is_stuck || is_reset(&out)))
			return false;
		if (ready <= 0)
			continue;
		if ((polled[0].revents && !advance(&in, &out)) ||
		    (polled[1].revents && !advance(&out, &in)))
			break;
	}
	return true;
}

void tunnel_serve(int host)
{
	int server = -1;
	struct agent_tunnel tunnel;

	if (recv(host, &tunnel, sizeof(tunnel), MSG_WAITALL) == sizeof(tunnel))
		server = dial(tunnel);
	if (server >= 0) {
		setsockopt(server, IPPROTO_TCP, TCP_NODELAY, &(int){ 1 }, sizeof(int));
		if (!relay(host, server))
			setsockopt(server, SOL_SOCKET, SO_LINGER, &(struct linger){ .l_onoff = 1 },
				   sizeof(struct linger));
		close(server);
	}
	close(host);
}
