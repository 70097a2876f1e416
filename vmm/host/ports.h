/* The TCP ports of --publish, each of which stands for a port in a guest. */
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

struct port_list {
	struct port_spec {
		union ip_address address;
		uint16_t guest_port;
	} items[MAX_PORTS];
	size_t count;
};

/* Adds one that is written [ADDRESS:]PORT:GUEST_PORT. */
int port_list_add(struct port_list *list, const char *text, struct error *err);

/* Starts as all zeros, but for the hook. */
struct ports {
	/* Takes over a connection, which is set so that to close it resets it. */
	void (*accepted)(struct ports *ports, int fd, uint16_t guest_port);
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
