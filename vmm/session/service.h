/* A guest as a service: its published ports, and the moment at which --detach returns. */
#pragma once

#include "vmm/host/ports.h"
#include "vmm/machine/machine.h"

/* For how long a guest that has just become ready may still be busy with its waking. */
#define SETTLE_NS (100 * NS_PER_MS)

struct session;

/* It is the main thread's. */
struct service {
	struct ports ports;
	int detach_fd; /* -1 unless someone is waiting to hear that the guest is ready */
};

/* Comes before any thread is started, since it may fork. */
int service_open(struct session *session, struct error *err);
void service_close(struct session *session);

/* Call whenever the machine has notified. */
void service_update(struct session *session);

/* Whether the guest has woken, and has whatever agent the options ask for. */
bool service_is_ready(const struct session *session);

/* Carries a TCP connection to a port of the guest. Takes over fd, even on failure. */
int service_connect(struct session *session, int fd, uint16_t guest_port, struct error *err);
