/* One vsock connection: a stream between a socket on the host and a port in the guest. */
#pragma once

#include <linux/virtio_vsock.h>
#include <poll.h>

#include "vmm/devices/virtio/queue.h"
#include "vmm/devices/virtio/vsock-ending.h"

/* How much the guest may send that the host has not taken. */
#define LINK_BUFFER_BYTES (256 * KIB)

/* No event tells when a Unix socket has room in its backlog again. */
#define LINK_REDIAL_MS 5

#define LINK_GREETING_BYTES 32

enum link_phase {
	LINK_GREETING, /* the host has yet to say which port it wants */
	LINK_ASKING,   /* the guest has yet to accept */
	LINK_OPEN,
	LINK_DRAINING, /* the guest has gone, and the host has yet to read what it sent */
	LINK_BROKEN,   /* to be freed, once the guest has been told */
	LINK_DONE,     /* to be freed */
};

struct link {
	int fd;
	enum link_phase phase;
	uint32_t host_port, guest_port;
	bool urgent;	 /* it need not wait for the guest to wake */
	bool tcp;	 /* it has no CONNECT and OK lines; see vsock_carry() */
	bool is_request; /* it is of no use once its client has hung up */
	bool watched;	 /* its socket was polled */

	/* Towards the guest. */
	unsigned int owed; /* a bit for each VIRTIO_VSOCK_OP_* */
	uint32_t sent_bytes, guest_taken_bytes, guest_buffer_bytes;
	uint32_t host_shut; /* VIRTIO_VSOCK_SHUTDOWN_* */
	bool readable, hung_up;
	bool abandoned; /* its client has gone, and what it had sent is dropped */

	/* Towards the host. */
	const char *dialling; /* with no fd yet: the path to connect to, less its port */
	struct buffer unwritten;
	uint32_t taken_bytes, told_taken_bytes;
	uint32_t guest_shut;
	uint8_t tail[VSOCK_TAIL_BYTES];
	bool ends_in_order; /* the guest said that it had sent all, and did not just close */

	char greeting[LINK_GREETING_BYTES]; /* the CONNECT line; or for TCP, the unsent preface */
	size_t greeting_bytes;
};

/* Takes over fd, even on failure. */
struct link *link_create(int fd, enum link_phase phase, uint32_t host_port);

/*
 * For a connection from the guest, to the socket PATH_PORT. Returns NULL if nothing listens there.
 * If the listener is only busy the link is open all the same, and keeps what the guest sends until
 * it gets through: Linux waits only two seconds for an answer. It borrows the path.
 */
struct link *link_dial(const char *path, uint32_t host_port);
void link_free(struct link *link);

/* Has a new link ask for a port at once, and send a preface ahead of what its TCP socket gives. */
void link_carry_tcp(struct link *link, uint32_t guest_port, const void *preface, size_t size_bytes);

/* Acts on what poll() said of its socket. `may_greet` lets it read a CONNECT line. */
void link_update(struct link *link, short events, bool may_greet);
struct pollfd link_wait(const struct link *link, bool may_greet);

/* Waits for the host to take what the guest has sent. Returns what it leaves for timeout_ms. */
size_t link_drain(struct link *link, int timeout_ms);

/* Acts on a packet from the guest. */
void link_receive(struct link *link, const struct virtio_vsock_hdr *header,
		  struct buffers *payload);

bool link_has_packet(const struct link *link);

/* Makes the guest's next packet, with up to room_bytes of payload, if there really is one. */
bool link_make_packet(struct link *link, struct virtio_vsock_hdr *header, void *payload,
		      size_t room_bytes);
