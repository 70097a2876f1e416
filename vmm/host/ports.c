#include "vmm/host/ports.h"

#include <arpa/inet.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

#include "vmm/host/report.h"

#define BLANKS " \t\r\n"

static const char *const kind_names[] = { "publish", "http", "metrics" };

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

static bool parse_fields(char *fields, struct port_spec *spec)
{
	uint16_t port;

	if (spec->kind != PORT_METRICS &&
	    (!take_port(fields, &spec->guest_port) || !spec->guest_port))
		return false;
	return take_port(fields, &port) && parse_address(fields, port, &spec->address);
}

int port_list_add(struct port_list *list, enum port_kind kind, const char *text, struct error *err)
{
	const char *start = text + strspn(text, BLANKS);
	size_t length = strcspn(start, BLANKS "/");
	const char *rest = start + length;
	struct port_spec spec = { .kind = kind };
	char fields[128];

	if (list->count == MAX_PORTS)
		return fail(err, E2BIG, "at most %d ports can be published", MAX_PORTS);
	if (!strncasecmp(rest, "/udp", strlen("/udp")))
		return fail(err, EINVAL, "--%s carries only TCP; for UDP, use --net",
			    kind_names[kind]);
	rest += strncasecmp(rest, "/tcp", strlen("/tcp")) ? 0 : strlen("/tcp");
	snprintf(fields, sizeof(fields), "%.*s", (int)length, start);
	if (length < sizeof(fields) && !rest[strspn(rest, BLANKS)] && parse_fields(fields, &spec)) {
		list->items[list->count++] = spec;
		return 0;
	}
	if (kind == PORT_METRICS)
		return fail(
			err, EINVAL,
			"--metrics takes [ADDRESS:]PORT, as in 9100 or 0.0.0.0:9100, not '%.128s'",
			text);
	return fail(
		err, EINVAL,
		"--%s takes [ADDRESS:]PORT:GUEST_PORT, as in 8080:80, 0.0.0.0:8080:80 or [::1]:8080:80, not '%.128s'",
		kind_names[kind], text);
}

bool port_list_has(const struct port_list *list, enum port_kind kind)
{
	for (size_t i = 0; i < list->count; i++) {
		if (list->items[i].kind == kind)
			return true;
	}
	return false;
}

static bool is_six(const union ip_address *address)
{
	return address->any.sa_family == AF_INET6;
}

static uint16_t port_of(const union ip_address *address)
{
	return ntohs(is_six(address) ? address->six.sin6_port : address->four.sin_port);
}

/* A socket of systemd's takes both families, and gives an IPv4 peer as ::ffff:a.b.c.d. */
struct address_text format_host(const union ip_address *address)
{
	const struct in6_addr *six = &address->six.sin6_addr;
	struct address_text host;

	if (!is_six(address))
		inet_ntop(AF_INET, &address->four.sin_addr, host.text, sizeof(host.text));
	else if (IN6_IS_ADDR_V4MAPPED(six))
		inet_ntop(AF_INET, &six->s6_addr32[3], host.text, sizeof(host.text));
	else
		inet_ntop(AF_INET6, six, host.text, sizeof(host.text));
	return host;
}

static struct address_text format_address(const union ip_address *address)
{
	struct address_text whole;

	snprintf(whole.text, sizeof(whole.text), is_six(address) ? "[%.45s]:%u" : "%.45s:%u",
		 format_host(address).text, port_of(address));
	return whole;
}

static struct port_spec *find_unclaimed(struct port_list *list, uint16_t port)
{
	for (struct port_spec *spec = list->items; spec < list->items + list->count; spec++) {
		if (!spec->inherited_fd && port_of(&spec->address) == port)
			return spec;
	}
	return NULL;
}

static int option_of(int fd, int option)
{
	int value = 0;

	getsockopt(fd, SOL_SOCKET, option, &value, &(socklen_t){ sizeof(value) });
	return value;
}

int port_list_inherit(struct port_list *list, int fd, struct error *err)
{
	union ip_address address = { 0 };
	struct port_spec *spec;

	if (option_of(fd, SO_PROTOCOL) != IPPROTO_TCP || !option_of(fd, SO_ACCEPTCONN) ||
	    getsockname(fd, &address.any, &(socklen_t){ sizeof(address) }))
		return fail(
			err, ENOTSOCK,
			"systemd has passed something other than a listening TCP socket; give the socket unit only ListenStream= with a port, and Accept=no");
	spec = find_unclaimed(list, port_of(&address)) ?: find_unclaimed(list, 0);
	if (!spec)
		return fail(
			err, EINVAL,
			"systemd has passed a socket on %s, and no option is left for that port; add --http %u:GUEST_PORT",
			format_address(&address).text, port_of(&address));
	spec->address = address;
	spec->inherited_fd = fd;
	return 0;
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
static bool set_options(int fd)
{
	struct linger reset = { .l_onoff = 1 };

	return turn_on(fd, SOL_SOCKET, SO_KEEPALIVE) && turn_on(fd, IPPROTO_TCP, TCP_NODELAY) &&
	       !setsockopt(fd, SOL_SOCKET, SO_LINGER, &reset, sizeof(reset));
}

static bool listen_on(int fd, struct port_spec *spec)
{
	union ip_address *address = &spec->address;
	socklen_t size_bytes = sizeof(*address);

	if (!set_options(fd))
		return false;
	if (spec->inherited_fd)
		return !fcntl(fd, F_SETFD, FD_CLOEXEC) && !fcntl(fd, F_SETFL, O_NONBLOCK);
	if (is_six(address) && !turn_on(fd, IPPROTO_IPV6, IPV6_V6ONLY))
		return false;
	return turn_on(fd, SOL_SOCKET, SO_REUSEADDR) && !bind(fd, &address->any, size_bytes) &&
	       !listen(fd, SOMAXCONN) && !getsockname(fd, &address->any, &size_bytes);
}

static void update_events(struct port *port)
{
	port->watch.events = port->ports->is_accepting && !port->watch.due_ns ? POLLIN : 0;
}

static bool accept_one(struct port *port)
{
	int fd = accept_sparingly(port->watch.fd, SOCK_NONBLOCK, DESCRIPTORS_SPARED);

	if (fd >= 0) {
		port->ports->accepted(port->ports, fd, &port->spec);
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
		int fd = spec->inherited_fd ?:
					      socket(spec->address.any.sa_family,
						     SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);

		*port = (struct port){ ports, *spec, { .fd = fd, .ready = on_connection } };
		loop_add(loop, &port->watch);
		if (fd < 0 || !listen_on(fd, &port->spec))
			return explain(&spec->address, err);
		if (!port_of(&spec->address) && spec->kind == PORT_METRICS)
			report("the metrics are on %s", format_address(&port->spec.address).text);
		else if (!port_of(&spec->address))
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
		json_add_text(entry, "kind", kind_names[port->spec.kind]);
	}
}
