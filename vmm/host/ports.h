/* The TCP ports that thaw listens on. */
#pragma once

#include <netinet/in.h>

#include "vmm/host/json.h"
#include "vmm/host/loop.h"

#define MAX_PORTS 16

union ip_address {
	struct sockaddr any;
	struct sockaddr_in four;
	struct sockaddr_in6 six;
};

/* Each is named for its option. */
enum port_kind {
	PORT_PUBLISH,
	PORT_HTTP,
	PORT_METRICS,
};

struct port_list {
	struct port_spec {
		enum port_kind kind;
		union ip_address address;
		uint16_t guest_port; /* 0 for the metrics */
		int inherited_fd;    /* 0 unless it is listening already */
	} items[MAX_PORTS];
	size_t count;
};

/* Adds one that is written [ADDRESS:]PORT:GUEST_PORT, or for the metrics [ADDRESS:]PORT. */
int port_list_add(struct port_list *list, enum port_kind kind, const char *text, struct error *err);

bool port_list_has(const struct port_list *list, enum port_kind kind);

/* Gives a listening socket to the first entry that has none, and names its port or else port 0. */
int port_list_inherit(struct port_list *list, int fd, struct error *err);

struct address_text {
	char text[INET6_ADDRSTRLEN + sizeof("[]:65535")];
};

/* Without its port. */
struct address_text format_host(const union ip_address *address);

/* Starts as all zeros, but for the hook. */
struct ports {
	/* Takes over a connection, which is set so that to close it resets it. */
	void (*accepted)(struct ports *ports, int fd, const struct port_spec *spec);
	struct port {
		struct ports *ports;
		struct port_spec spec; /* with the port that the kernel chose */
		struct watch watch;
	} items[MAX_PORTS];
	size_t count;
	bool is_accepting, has_been_short;
};

/* Listens, but takes no connection yet. Call ports_close() afterwards, even if this fails. */
int ports_open(struct ports *ports, const struct port_list *list, struct loop *loop,
	       struct error *err);
void ports_close(struct ports *ports);

/* While it does not accept them, connections wait in the kernel. */
void ports_set_accepting(struct ports *ports, bool accepting);

/* Takes those that are waiting there now, up to `limit` for each port. */
void ports_accept_waiting(struct ports *ports, unsigned int limit);

/* Adds them as the member "published". */
void ports_describe(const struct ports *ports, json_object *object);
