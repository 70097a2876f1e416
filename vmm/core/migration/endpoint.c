#include "vmm/core/migration/endpoint.h"

#include <ctype.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

#define CONNECT_LIMIT_MS 3000

static const char *skip(const char *text, const char *prefix)
{
	return strncasecmp(text, prefix, strlen(prefix)) != 0 ? NULL : text + strlen(prefix);
}

static int parse_tcp(struct endpoint *endpoint, const char *text, struct error *err)
{
	const char *colon = strrchr(text, ':');
	size_t length = colon ? colon - text : 0;
	uint64_t port;

	if (length > 2 && *text == '[' && colon[-1] == ']') {
		text++;
		length -= 2;
	}
	if (!length || length >= sizeof(endpoint->host) || !parse_number(colon + 1, &port) ||
	    !port || port > UINT16_MAX)
		return fail(
			err, EINVAL,
			"'%s' is not an address; write HOST:PORT, [IPV6]:PORT, or the path of a Unix socket",
			endpoint->address);
	snprintf(endpoint->host, sizeof(endpoint->host), "%.*s", (int)length, text);
	snprintf(endpoint->port, sizeof(endpoint->port), "%u", (uint16_t)port);
	return 0;
}

/* A port alone, or a host alone. */
static bool is_half_an_address(const char *text)
{
	return (isdigit((unsigned char)*text) && !text[strspn(text, "0123456789.")]) ||
	       !strcasecmp(text, "localhost");
}

int endpoint_parse(struct endpoint *endpoint, const char *address, bool has_key, bool plain,
		   struct error *err)
{
	const char *tcp = skip(address, "tcp://") ?: skip(address, "tcp:");

	*endpoint = (struct endpoint){ .address = address,
				       .path = skip(address, "unix:"),
				       .has_key = has_key };
	if (!endpoint->path && !tcp && (strchr(address, '/') || !strchr(address, ':')))
		endpoint->path = address;
	if (endpoint->path == address && is_half_an_address(address))
		return fail(
			err, EINVAL,
			"'%s' is only a part of an address; write HOST:PORT, such as 0.0.0.0:4444, or ./%s for a Unix socket",
			address, address);
	if (has_key && plain)
		return fail(err, EINVAL, "--plain means no key, so leave out --key");
	if (endpoint->path)
		return 0;
	if (parse_tcp(endpoint, tcp ?: address, err))
		return -1;
	if (!has_key && !plain)
		return fail(
			err, EINVAL,
			"over TCP, give both sides a --key; or pass --plain, which lets anyone on the network read or take the guest");
	return 0;
}

/* Tries each address that the host has. */
static int open_tcp(const struct endpoint *endpoint,
		    bool (*use)(int fd, const struct addrinfo *address, int stop_fd), int stop_fd,
		    const char *verb, struct error *err)
{
	struct addrinfo hints = { .ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICSERV }, *list;
	int code = getaddrinfo(endpoint->host, endpoint->port, &hints, &list), fd = -1;

	if (code)
		return fail(err, EHOSTUNREACH, "cannot find the host %s (%s); check its name",
			    endpoint->host, gai_strerror(code));
	for (const struct addrinfo *address = list; address && fd < 0; address = address->ai_next) {
		fd = socket(address->ai_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
		if (fd >= 0 && use(fd, address, stop_fd))
			break;
		if (errno == ECONNREFUSED)
			error_set(err, errno,
				  "nothing is listening on %s; start 'thaw receive' there first",
				  endpoint->address);
		else
			error_set_errno(err, "cannot %s %s", verb, endpoint->address);
		close_if_open(fd);
		fd = -1;
	}
	freeaddrinfo(list);
	return fd;
}

static bool connect_to(int fd, const struct addrinfo *address, int stop_fd)
{
	struct pollfd polled[] = { { fd, POLLOUT, 0 }, { stop_fd, POLLIN, 0 } };
	socklen_t size_bytes = sizeof(int);
	int code = ETIMEDOUT;

	if (connect(fd, address->ai_addr, address->ai_addrlen) && errno != EINPROGRESS)
		return false;
	if (poll(polled, ARRAY_SIZE(polled), CONNECT_LIMIT_MS) > 0 && polled->revents)
		getsockopt(fd, SOL_SOCKET, SO_ERROR, &code, &size_bytes);
	errno = code;
	return !code;
}

int endpoint_connect(const struct endpoint *endpoint, int stop_fd, struct error *err)
{
	int fd = endpoint->path ? socket_connect(endpoint->path, SOCK_NONBLOCK, err) :
				  open_tcp(endpoint, connect_to, stop_fd, "connect to", err);

	if (fd < 0 && endpoint->path && (err->code == ENOENT || err->code == ECONNREFUSED))
		error_set(err, err->code,
			  "nothing is listening on %s; start 'thaw receive' there first",
			  endpoint->path);
	return fd;
}

/* Handshakes go one at a time, so whoever connects and says nothing is left to the kernel. */
static bool listen_on(int fd, const struct addrinfo *address, int stop_fd)
{
	return !setsockopt(fd, IPPROTO_TCP, TCP_DEFER_ACCEPT, &(int){ INT_MAX }, sizeof(int)) &&
	       !setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){ 1 }, sizeof(int)) &&
	       !bind(fd, address->ai_addr, address->ai_addrlen) && !listen(fd, SOMAXCONN);
}

int endpoint_listen(const struct endpoint *endpoint, struct listener *listener, struct error *err)
{
	if (endpoint->path)
		return listener_open(listener, endpoint->path, SOCKET_PRIVATE, err);
	*listener = (struct listener){ .fd = open_tcp(endpoint, listen_on, -1, "listen on", err) };
	return listener->fd < 0 ? -1 : 0;
}
