/* Streams between ports in the guest and Unix sockets on the host, as Firecracker has them. */
#pragma once

#include "vmm/devices/virtio/vsock-ending.h"
#include "vmm/machine/machine.h"

#define VSOCK_MAX_CONNECTIONS 256

enum vsock_client {
	VSOCK_PLAIN,
	VSOCK_URGENT,  /* reaches a guest that is still waking */
	VSOCK_REQUEST, /* ends as soon as its client hangs up, whatever the guest has yet to read */
};

/*
 * Treats fd as a new client of the host's socket, so it starts with "CONNECT port". Takes it over,
 * even on failure.
 */
int vsock_attach(struct machine *machine, int fd, enum vsock_client kind, struct error *err);

/*
 * Joins a TCP connection to a port, where the guest reads a short preface first. Takes over fd,
 * even on failure. If that is set to be reset on close, it stays so until the guest has shut down
 * its sending side alone, and all that it sent has gone out.
 */
int vsock_carry(struct machine *machine, int fd, enum vsock_client kind, uint32_t port,
		const void *preface, size_t preface_bytes, struct error *err);

/* The connections that are not urgent. The machine is notified when one ends. */
unsigned int vsock_count_clients(struct machine *machine);

/* Of the last connection to end that was not urgent. There must be a device. */
struct vsock_ending vsock_last_ending(struct machine *machine);

/* Whether there is a device, and the guest has a driver for it. */
bool vsock_is_running(struct machine *machine);
