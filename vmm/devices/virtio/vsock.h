/* Streams between ports in the guest and Unix sockets on the host, as Firecracker has them. */
#pragma once

#include "vmm/machine/machine.h"

/*
 * Treats fd as a new client of the host's socket, so it starts with "CONNECT port". Takes it over,
 * even on failure. An urgent one reaches a guest that is still waking.
 */
int vsock_attach(struct machine *machine, int fd, bool urgent, struct error *err);

/* Whether there is a device, and the guest has a driver for it. */
bool vsock_is_running(struct machine *machine);
