#include "vmm/host/ports.h"

#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

#include "vmm/host/report.h"

#define BLANKS " \t\r\n"

struct address_text {
	char text[INET6_ADDRSTRLEN + sizeof("[]:65535")];
};

/* Cuts the last field off some text. Returns false unless that is a port's number. */
static bool take_port(char *text, uint16_t *port)
{
	char *colon = strrchr(text, ':');
	uint64_t value;

	if (!parse_number(colon ? colon + 1 : text, &value) || value > UINT16_MAX || colon == text)
		return false;
	*port = value;
	*(colon ?: text) = '\0';
	return true;
}

static bool parse_address(char *text, uint16_t port, union ip_address *address)
{
	size_t length = strlen(text);

	if (*text == '[' && text[length - 1] == ']') {
		text[length - 1] = '\0';
		address->six =
			(struct sockaddr_in6){ .sin6_family = AF_INET6, .sin6_port = htons(port) };
		return inet_pton(AF_INET6, text + 1, &address->six.sin6_addr) == 1;
	}
	address->four = (struct sockaddr_in){ .sin_family = AF_INET,
					      .sin_port = htons(port),
					      .sin_addr.s_addr = htonl(INADDR_LOOPBACK) };
	return !length || !strcasecmp(text, "localhost") ||
	       inet_pton(AF_INET, text, &address->four.sin_addr) == 1;
}

int port_list_add(struct port_list *list, const char *text, struct error *err)
{
	const char *start = text + strspn(text, BLANKS);
	size_t length = strcspn(start, BLANKS "/");
	const char *rest = start + length;
	struct port_spec spec = { 0 };
	char fields[128];
	uint16_t port;

	if (list->count == MAX_PORTS)
		return fail(err, E2BIG, "at most %d ports can be published", MAX_PORTS);
	if (!strncasecmp(rest, "/udp", strlen("/udp")))
		return fail(err, EINVAL, "--publish carries only TCP; for UDP, use --net");
	rest += strncasecmp(rest, "/tcp", strlen("/tcp")) ? 0 : strlen("/tcp");
	snprintf(fields, sizeof(fields), "%.*s", (int)length, start);
	if (length >= sizeof(fields) || rest[strspn(rest, BLANKS)] ||
	    !take_port(fields, &spec.guest_port) || !spec.guest_port || !take_port(fields, &port) ||
	    !parse_address(fields, port, &spec.address))
		return fail(
			err, EINVAL,
			"--publish takes [ADDRESS:]PORT:GUEST_PORT, as in 8080:80, 0.0.0.0:8080:80 or [::1]:8080:80, not '%.128s'",
			text);
	list->items[list->count++] = spec;
	return 0;
}

static bool is_six(const union ip_address *address)
{
	return address->any.sa_family == AF_INET6;
}

static uint16_t port_of(const union ip_address *address)
{
	return ntohs(is_six(address) ? address->six.sin6_port : address->four.sin_port);
}

static struct address_text format_address(const union ip_address *address)
{
	struct address_text whole;
	char host[INET6_ADDRSTRLEN];

	inet_ntop(address->any.sa_family,
		  is_six(address) ? (const void *)&address->six.sin6_addr : &address->four.sin_addr,
		  host, sizeof(host));
	snprintf(whole.text, sizeof(whole.text), is_six(address) ? "[%s]:%u" : "%s:%u", host,
		 port_of(address));
	return whole;
}

static int explain(const union ip_address *address, struct error *err)
{
	int code = errno;
	struct address_text name = format_address(address);

	switch (code) {
	case EADDRINUSE:
		return fail(err, code,
			    "%s is in use; stop what listens there, or publish on another port",
			    name.text);
	case EACCES:
		return fail(err, code, "to listen on %s takes root; publish on a port from 1024 up",
			    name.text);
	case EADDRNOTAVAIL:
		return fail(err, code,
			    "%s is not an address of this host; give one that 'ip address' lists",
			    name.text);
	default:
		errno = code;
		return fail_errno(err, "cannot listen on %s", name.text);
	}
}

static bool turn_on(int fd, int level, int option)
{
	return !setsockopt(fd, level, option, &(int){ 1 }, sizeof(int));
}

/* Connections inherit the options. One that is cut short must not look as if it had ended well. */
static bool listen_on(int fd, union ip_address *address)
{
	struct linger reset = { .l_onoff = 1 };
	socklen_t size_bytes = sizeof(*address);

	if (is_six(address) && !turn_on(fd, IPPROTO_IPV6, IPV6_V6ONLY))
		return false;
	return turn_on(fd, SOL_SOCKET, SO_REUSEADDR) && turn_on(fd, SOL_SOCKET, SO_KEEPALIVE) &&
	       turn_on(fd, IPPROTO_TCP, TCP_NODELAY) &&
	       !setsockopt(fd, SOL_SOCKET, SO_LINGER, &reset, sizeof(reset)) &&
	       !bind(fd, &address->any, size_bytes) && !listen(fd, SOMAXCONN) &&
	       !getsockname(fd, &address->any, &size_bytes);
}

static void update_events(struct port *port)
{
	port->watch.events = port->ports->is_accepting && !port->watch.due_ns ? POLLIN : 0;
}

static bool accept_one(struct port *port)
{
	int fd = accept_sparingly(port->watch.fd, SOCK_NONBLOCK, DESCRIPTORS_SPARED);

	if (fd >= 0) {
		port->ports->accepted(port->ports, fd, port->spec.guest_port);
	} else if (is_shortage(errno)) {
		if (!port->ports->has_been_short)
			report("connections are waiting, because thaw can open no more files; raise ulimit -n");
		port->ports->has_been_short = true;
		port->watch.due_ns = monotonic_ns() + SHORTAGE_REST_MS * NS_PER_MS;
	}
	return fd >= 0;
}

static void on_connection(struct watch *watch)
{
	struct port *port = container_of(watch, struct port, watch);

	if (watch->events)
		accept_one(port);
	update_events(port);
}

int ports_open(struct ports *ports, const struct port_list *list, struct loop *loop,
	       struct error *err)
{
	for (const struct port_spec *spec = list->items; spec < list->items + list->count; spec++) {
		struct port *port = &ports->items[ports->count++];
		int fd = socket(spec->address.any.sa_family,
				SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);

		*port = (struct port){ ports, *spec, { .fd = fd, .ready = on_connection } };
		loop_add(loop, &port->watch);
		if (fd < 0 || !listen_on(fd, &port->spec.address))
			return explain(&spec->address, err);
		if (!port_of(&spec->address))
			report("the guest's port %u is on %s", spec->guest_port,
			       format_address(&port->spec.address).text);
	}
	return 0;
}

void ports_close(struct ports *ports)
{
	while (ports->count) {
		struct watch *watch = &ports->items[--ports->count].watch;

		loop_remove(watch);
		close_if_open(watch->fd);
	}
}

void ports_set_accepting(struct ports *ports, bool accepting)
{
	ports->is_accepting = accepting;
	for (size_t i = 0; i < ports->count; i++)
		update_events(&ports->items[i]);
}

void ports_accept_waiting(struct ports *ports, unsigned int limit)
{
	for (size_t i = 0; i < ports->count; i++) {
		for (unsigned int left = limit; left && accept_one(&ports->items[i]);)
			left--;
	}
}

void ports_describe(const struct ports *ports, json_object *object)
{
	json_object *list = json_add_array(object, "published");

	for (const struct port *port = ports->items; port < ports->items + ports->count; port++) {
		json_object *entry = json_append_object(list);

		json_add_text(entry, "address", format_address(&port->spec.address).text);
		json_add_count(entry, "port", port_of(&port->spec.address));
		json_add_count(entry, "guest_port", port->spec.guest_port);
	}
}
