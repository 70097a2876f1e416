#include "vmm/devices/virtio/vsock-link.h"

#include <assert.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <sys/socket.h>
#include <unistd.h>

#include "vmm/host/socket.h"

#define SHUT_BOTH (VIRTIO_VSOCK_SHUTDOWN_RCV | VIRTIO_VSOCK_SHUTDOWN_SEND)
#define NO_WAIT	  (MSG_DONTWAIT | MSG_NOSIGNAL)

struct link *link_create(int fd, enum link_phase phase, uint32_t host_port)
{
	struct link *link = calloc(1, sizeof(*link));

	if (link)
		*link = (struct link){
			.fd = fd, .phase = phase, .host_port = host_port, .readable = true
		};
	else
		close_if_open(fd);
	return link;
}

/* Returns false once there is no hope of a connection. */
static bool redial(struct link *link)
{
	char path[PATH_MAX];
	struct error err;

	snprintf(path, sizeof(path), "%s_%u", link->dialling, link->host_port);
	link->fd = socket_connect(path, SOCK_NONBLOCK, &err);
	link->readable = link->fd >= 0;
	if (link->fd >= 0 || err.code != EAGAIN)
		link->dialling = NULL;
	return link->fd >= 0 || link->dialling;
}

struct link *link_dial(const char *path, uint32_t host_port)
{
	struct link *link = link_create(-1, LINK_OPEN, host_port);

	if (!link)
		return NULL;
	link->dialling = path;
	if (redial(link))
		return link;
	link_free(link);
	return NULL;
}

void link_free(struct link *link)
{
	close_if_open(link->fd);
	buffer_free(&link->unwritten);
	free(link);
}

static void owe(struct link *link, enum virtio_vsock_op op)
{
	link->owed |= 1U << op;
}

void link_carry_tcp(struct link *link, uint32_t guest_port, const void *preface, size_t size_bytes)
{
	assert(size_bytes <= sizeof(link->greeting));
	link->tcp = true;
	link->phase = LINK_ASKING;
	link->guest_port = guest_port;
	link->greeting_bytes = size_bytes;
	memcpy(link->greeting, preface, size_bytes);
	owe(link, VIRTIO_VSOCK_OP_REQUEST);
}

static void shut_host(struct link *link, uint32_t how)
{
	if (how & ~link->host_shut)
		owe(link, VIRTIO_VSOCK_OP_SHUTDOWN);
	link->host_shut |= how;
}

/* It does not wait for the guest, which may never read again. */
static void abandon(struct link *link)
{
	link->abandoned = true;
	link->phase =
		link->phase == LINK_ASKING || link->phase == LINK_OPEN ? LINK_BROKEN : LINK_DONE;
}

/* A reset that follows the client's own close gives EPIPE, and what it had sent still counts. */
static bool is_reset(const struct link *link, int code)
{
	return link->tcp && code && code != EPIPE;
}

static bool has_departed(const struct link *link, short events)
{
	int code = 0;

	if (link->is_request)
		return events & POLLHUP && !(link->guest_shut & VIRTIO_VSOCK_SHUTDOWN_SEND);
	if (link->tcp && events & POLLERR)
		getsockopt(link->fd, SOL_SOCKET, SO_ERROR, &code, &(socklen_t){ sizeof(code) });
	return is_reset(link, code);
}

static bool parse_greeting(char *line, uint32_t *port)
{
	char *rest, *verb = strtok_r(line, " \t\r", &rest),
		    *number = strtok_r(NULL, " \t\r", &rest);
	uint64_t value;

	if (!number || strcasecmp(verb, "CONNECT") != 0 || strtok_r(NULL, " \t\r", &rest) ||
	    !parse_number(number, &value) || value >= UINT32_MAX)
		return false;
	*port = value;
	return true;
}

/* A byte at a time, since what follows the line is the guest's. */
static void read_greeting(struct link *link)
{
	while (link->phase == LINK_GREETING) {
		char *next = &link->greeting[link->greeting_bytes];
		ssize_t got = recv(link->fd, next, 1, NO_WAIT);

		if (got < 0 && errno == EAGAIN)
			return;
		if (got <= 0 || ++link->greeting_bytes == sizeof(link->greeting)) {
			link->phase = LINK_DONE;
		} else if (*next == '\n') {
			*next = '\0';
			link->phase = parse_greeting(link->greeting, &link->guest_port) ?
					      LINK_ASKING :
					      LINK_DONE;
			owe(link, VIRTIO_VSOCK_OP_REQUEST);
		}
	}
}

static void write_to_host(struct link *link)
{
	struct buffer *unwritten = &link->unwritten;
	ssize_t written = 0;

	if (link->dialling)
		return;
	if (unwritten->size_bytes)
		written = send(link->fd, unwritten->data, unwritten->size_bytes, NO_WAIT);
	if (written < 0 && errno == EAGAIN)
		return;
	if (written < 0 && is_reset(link, errno)) {
		abandon(link);
		return;
	}
	if (written < 0) {
		shut_host(link, VIRTIO_VSOCK_SHUTDOWN_RCV);
		written = unwritten->size_bytes;
	}
	buffer_consume(unwritten, written);
	link->taken_bytes += written;
	/* Linux sends no more at once than its own buffer holds, and never asks for credit. */
	if (link->taken_bytes - link->told_taken_bytes >
	    MIN(LINK_BUFFER_BYTES, link->guest_buffer_bytes) / 4)
		owe(link, VIRTIO_VSOCK_OP_CREDIT_UPDATE);

	if (unwritten->size_bytes)
		return;
	if (link->tcp && link->ends_in_order)
		setsockopt(link->fd, SOL_SOCKET, SO_LINGER, &(struct linger){ 0 },
			   sizeof(struct linger));
	if (link->phase == LINK_DRAINING)
		link->phase = LINK_DONE;
	else if (link->guest_shut == SHUT_BOTH)
		link->phase = LINK_BROKEN; /* a reset is how a close is acknowledged */
	else if (link->guest_shut & VIRTIO_VSOCK_SHUTDOWN_SEND)
		shutdown(link->fd, SHUT_WR);
}

void link_update(struct link *link, short events, bool may_greet)
{
	if (link->dialling) {
		if (redial(link))
			write_to_host(link);
		else
			link->phase = link->phase == LINK_DRAINING ? LINK_DONE : LINK_BROKEN;
		return;
	}
	if (has_departed(link, events)) {
		abandon(link);
		return;
	}
	link->readable |= events & (POLLIN | POLLHUP | POLLERR);
	if (events & (POLLHUP | POLLERR)) {
		link->hung_up = true;
		shut_host(link, VIRTIO_VSOCK_SHUTDOWN_RCV);
	}
	if (link->phase == LINK_GREETING && may_greet)
		read_greeting(link);
	else if ((link->phase == LINK_OPEN || link->phase == LINK_DRAINING) && events)
		write_to_host(link);
}

/* Nothing is waited for twice: a socket that is ready stays so until the guest makes room. */
struct pollfd link_wait(const struct link *link, bool may_greet)
{
	bool greeting = link->phase == LINK_GREETING, wants_input = greeting || !link->readable;
	bool idle = greeting ? !may_greet : link->hung_up && !link->unwritten.size_bytes;

	return (struct pollfd){
		.fd = idle ? -1 : link->fd,
		.events = (wants_input ? POLLIN : 0) | (link->unwritten.size_bytes ? POLLOUT : 0),
	};
}

size_t link_drain(struct link *link, int timeout_ms)
{
	struct pollfd room = { .events = POLLOUT };

	for (int waited_ms = 0;
	     link->dialling && redial(link) && link->dialling && waited_ms < timeout_ms;
	     waited_ms += LINK_REDIAL_MS)
		poll(NULL, 0, LINK_REDIAL_MS);
	room.fd = link->fd;
	while (link->fd >= 0 && link->unwritten.size_bytes && !link->abandoned &&
	       poll(&room, 1, timeout_ms) > 0)
		write_to_host(link);
	return link->abandoned ? 0 : link->unwritten.size_bytes;
}

static bool take_response(struct link *link)
{
	char line[sizeof(link->greeting)];
	int length = snprintf(line, sizeof(line), "OK %u\n", link->host_port);

	/* The socket is new, so it has room. If its peer has gone, its last words still count. */
	if (!link->tcp && send(link->fd, line, length, NO_WAIT) < 0 && errno != EPIPE)
		return false;
	link->phase = LINK_OPEN;
	return true;
}

static void remember_tail(struct link *link, const uint8_t *bytes, size_t size_bytes)
{
	size_t new_bytes = MIN(size_bytes, sizeof(link->tail));
	size_t old_bytes = sizeof(link->tail) - new_bytes;

	memmove(link->tail, link->tail + new_bytes, old_bytes);
	memcpy(link->tail + old_bytes, bytes + size_bytes - new_bytes, new_bytes);
}

static bool take_data(struct link *link, struct buffers *payload, size_t size_bytes)
{
	struct error ignored;
	void *room;

	if (!size_bytes)
		return true;
	if (link->guest_shut & VIRTIO_VSOCK_SHUTDOWN_SEND ||
	    size_bytes > LINK_BUFFER_BYTES - link->unwritten.size_bytes)
		return false;
	room = buffer_reserve(&link->unwritten, size_bytes, &ignored);
	if (!room || !buffers_read(payload, room, size_bytes))
		return false;
	link->unwritten.size_bytes += size_bytes;
	remember_tail(link, room, size_bytes);
	return true;
}

/* Returns false for a packet that has no place here, or that cannot be taken. */
static bool take_packet(struct link *link, const struct virtio_vsock_hdr *header,
			struct buffers *payload)
{
	if (link->phase == LINK_ASKING)
		return header->op == VIRTIO_VSOCK_OP_RESPONSE && take_response(link);
	switch (header->op) {
	case VIRTIO_VSOCK_OP_RW:
		return take_data(link, payload, header->len);
	case VIRTIO_VSOCK_OP_SHUTDOWN:
		link->guest_shut |= header->flags & SHUT_BOTH;
		link->ends_in_order |= link->guest_shut == VIRTIO_VSOCK_SHUTDOWN_SEND;
		if (link->guest_shut & VIRTIO_VSOCK_SHUTDOWN_RCV)
			shutdown(link->fd, SHUT_RD);
		return true;
	case VIRTIO_VSOCK_OP_CREDIT_REQUEST:
		owe(link, VIRTIO_VSOCK_OP_CREDIT_UPDATE);
		return true;
	default:
		return header->op == VIRTIO_VSOCK_OP_CREDIT_UPDATE;
	}
}

void link_receive(struct link *link, const struct virtio_vsock_hdr *header, struct buffers *payload)
{
	link->guest_buffer_bytes = header->buf_alloc;
	link->guest_taken_bytes = header->fwd_cnt;
	if (header->op == VIRTIO_VSOCK_OP_RST)
		link->phase = LINK_DRAINING;
	else if (!take_packet(link, header, payload))
		link->phase = LINK_BROKEN;
	if (link->phase != LINK_BROKEN)
		write_to_host(link);
}

static uint32_t credit_bytes(const struct link *link)
{
	uint32_t in_flight_bytes = link->sent_bytes - link->guest_taken_bytes;

	if (link->host_shut & VIRTIO_VSOCK_SHUTDOWN_SEND ||
	    link->guest_shut & VIRTIO_VSOCK_SHUTDOWN_RCV)
		return 0;
	return link->guest_buffer_bytes - MIN(in_flight_bytes, link->guest_buffer_bytes);
}

bool link_has_packet(const struct link *link)
{
	if (link->phase == LINK_ASKING)
		return link->owed & 1U << VIRTIO_VSOCK_OP_REQUEST;
	return link->phase == LINK_OPEN && (link->owed || (link->readable && credit_bytes(link)));
}

static size_t take_preface(struct link *link, void *payload, size_t room_bytes)
{
	size_t size_bytes = MIN(link->greeting_bytes, room_bytes);

	memcpy(payload, link->greeting, size_bytes);
	link->greeting_bytes -= size_bytes;
	memmove(link->greeting, link->greeting + size_bytes, link->greeting_bytes);
	return size_bytes;
}

static size_t read_from_host(struct link *link, void *payload, size_t room_bytes)
{
	size_t limit_bytes = MIN(room_bytes, credit_bytes(link));
	size_t size_bytes = link->tcp ? take_preface(link, payload, limit_bytes) : 0;

	if (size_bytes < limit_bytes) {
		ssize_t got = recv(link->fd, (uint8_t *)payload + size_bytes,
				   limit_bytes - size_bytes, NO_WAIT);

		if (got < 0 && errno == EAGAIN)
			link->readable = false;
		else if (got < 0 && is_reset(link, errno))
			abandon(link);
		else if (got <= 0)
			shut_host(link, VIRTIO_VSOCK_SHUTDOWN_SEND);
		size_bytes += MAX(got, 0);
	}
	link->sent_bytes += size_bytes;
	return size_bytes;
}

bool link_make_packet(struct link *link, struct virtio_vsock_hdr *header, void *payload,
		      size_t room_bytes)
{
	size_t size_bytes = link->owed ? 0 : read_from_host(link, payload, room_bytes);

	if (!size_bytes && !link->owed)
		return false;
	/* The lowest operation goes first, and those that open a connection are the lowest. */
	*header = (struct virtio_vsock_hdr){
		.src_port = link->host_port,
		.dst_port = link->guest_port,
		.len = size_bytes,
		.op = size_bytes ? VIRTIO_VSOCK_OP_RW : mask_first(link->owed),
		.buf_alloc = LINK_BUFFER_BYTES,
		.fwd_cnt = link->told_taken_bytes = link->taken_bytes,
	};
	link->owed &= ~(1U << header->op);
	if (header->op == VIRTIO_VSOCK_OP_SHUTDOWN) {
		header->flags = link->host_shut;
		if (link->host_shut == SHUT_BOTH)
			link->phase = LINK_DONE;
	}
	return true;
}
