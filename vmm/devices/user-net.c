/*
 * libslirp runs on a thread of its own, at the far end of a socket that stands in for a tap. It is
 * a library and not a program such as passt because each rewind needs a new one, which a confined
 * process could not start.
 */
#include "vmm/devices/user-net.h"

#include <fcntl.h>
#include <linux/if_ether.h>
#include <linux/virtio_net.h>
#include <netinet/ip.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <slirp/libslirp.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <unistd.h>

#include "snapshot-format/base/dynamic.h"
#include "vmm/devices/resolver.h"

#define NETWORK	    0x0a000200 /* as in USER_NET_CMDLINE */
#define NAME_SERVER (NETWORK + 3)

/* The guest leaves segmentation to us, and libslirp takes a segment of any size. */
#define MAX_RECEIVE_BYTES 65521

/* Between two looks at the sockets. */
#define MAX_FRAMES_AT_ONCE 64

/* For the rest of the process: its control socket, connections to vsock, saves and rewinds. */
#define SPARED_DESCRIPTORS 384

#define SYMBOL(name)                               \
	{                                          \
		"slirp_" #name, &net->library.name \
	}

/* It is the thread's while that runs, but for the guest's end. */
struct user_net {
	struct {
		typeof(&slirp_new) new;
		typeof(&slirp_cleanup) cleanup;
		typeof(&slirp_input) input;
		typeof(&slirp_pollfds_fill) pollfds_fill;
		typeof(&slirp_pollfds_poll) pollfds_poll;
	} library;
	Slirp *slirp;
	int guest_fd, fd;
	rlim_t max_descriptor; /* that libslirp may have */
	struct thread thread;
	struct buffer polled; /* the first is `fd` */
	struct {
		struct virtio_net_hdr_v1 header;
		uint8_t frame[ETH_MAX_MTU + 32];
	} packet;
};

static const struct {
	int slirp;
	short poll;
} events[] = {
	{ SLIRP_POLL_IN, POLLIN },   { SLIRP_POLL_OUT, POLLOUT }, { SLIRP_POLL_PRI, POLLPRI },
	{ SLIRP_POLL_ERR, POLLERR }, { SLIRP_POLL_HUP, POLLHUP },
};

/* Waits while the guest has no room, since libslirp is slow to send again what was lost. */
static ssize_t send_frame(const void *frame, size_t size_bytes, void *context)
{
	struct virtio_net_hdr_v1 header = { 0 };
	struct iovec parts[] = { { &header, sizeof(header) }, { (void *)frame, size_bytes } };
	const struct user_net *net = context;

	sendmsg(net->fd, &(struct msghdr){ .msg_iov = parts, .msg_iovlen = 2 }, MSG_NOSIGNAL);
	return (ssize_t)size_bytes;
}

static int64_t read_clock(void *context)
{
	return (int64_t)monotonic_ns();
}

static void ignore_error(const char *message, void *context)
{
}

static void set_reset_on_close(int fd, bool resets)
{
	setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){ .l_onoff = resets },
		   sizeof(struct linger));
}

/* A connection that is cut short must not look as if it had ended well, even if we are killed. */
static void on_opened(int fd, void *context)
{
	set_reset_on_close(fd, true);
}

/* libslirp shuts a socket down once it has been given all that the guest sent, up to its FIN. */
static void on_closing(int fd, void *context)
{
	struct tcp_info info;

	if (!getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &(socklen_t){ sizeof(info) }) &&
	    info.tcpi_state != TCP_ESTABLISHED && info.tcpi_state != TCP_CLOSE_WAIT)
		set_reset_on_close(fd, false);
}

static void ignore_news(void *context)
{
}

/* Only IPv6 needs timers. */
static const SlirpCb callbacks = {
	.send_packet = send_frame,
	.clock_get_ns = read_clock,
	.guest_error = ignore_error,
	.register_poll_fd = on_opened,
	.unregister_poll_fd = on_closing,
	.notify = ignore_news,
};

static size_t polled_count(const struct user_net *net)
{
	return net->polled.size_bytes / sizeof(struct pollfd);
}

static int add_descriptor(int fd, int wanted, void *context)
{
	struct pollfd entry = { .fd = fd };
	struct user_net *net = context;
	struct error ignored;

	for (size_t i = 0; i < ARRAY_SIZE(events); i++) {
		if (wanted & events[i].slirp)
			entry.events = (short)(entry.events | events[i].poll);
	}
	if (buffer_append(&net->polled, &entry, sizeof(entry), &ignored))
		return -1;
	return (int)polled_count(net) - 1;
}

static int find_events(int index, void *context)
{
	const struct pollfd *polled = (void *)((struct user_net *)context)->polled.data;
	int found = 0;

	for (size_t i = 0; i < ARRAY_SIZE(events); i++)
		found |= polled[index].revents & events[i].poll ? events[i].slirp : 0;
	return found;
}

static bool is_ip(const uint8_t *frame)
{
	return (frame[ETH_HLEN - 2] << 8 | frame[ETH_HLEN - 1]) == ETH_P_IP;
}

/*
 * libslirp guards only its own alias for the host, and would connect to these for a guest that
 * forges its frames. Link-local addresses are where a cloud offers the host's credentials.
 */
static bool is_forbidden(const uint8_t *frame, size_t size_bytes)
{
	const uint8_t *to = frame + ETH_HLEN + offsetof(struct iphdr, daddr);

	if (size_bytes < ETH_HLEN + sizeof(struct iphdr))
		return true;
	if (!is_ip(frame))
		return false;
	return !to[0] || to[0] == IN_LOOPBACKNET || (to[0] == 169 && to[1] == 254) ||
	       IN_MULTICAST((uint32_t)to[0] << 24);
}

/* Any frame may make libslirp open a socket, but for ARP and those of an open TCP connection. */
static bool lacks_descriptor(const struct user_net *net, const uint8_t *frame, size_t size_bytes)
{
	const uint8_t *ip = frame + ETH_HLEN;
	size_t flags = ETH_HLEN + (ip[0] & 0xf) * 4 + offsetof(struct tcphdr, th_flags);
	int next;

	if (!is_ip(frame) || (ip[offsetof(struct iphdr, protocol)] == IPPROTO_TCP &&
			      flags < size_bytes && !(frame[flags] & TH_SYN)))
		return false;
	next = fcntl(net->fd, F_DUPFD_CLOEXEC, 0);
	close_if_open(next);
	return next < 0 || (rlim_t)next > net->max_descriptor;
}

/* The guest has put the sum of the pseudo-header where the checksum goes. */
static void finish_checksum(const struct virtio_net_hdr_v1 *header, uint8_t *frame,
			    size_t size_bytes)
{
	size_t place = (size_t)header->csum_start + header->csum_offset;
	uint32_t sum = 0;

	if (!(header->flags & VIRTIO_NET_HDR_F_NEEDS_CSUM) || place + 2 > size_bytes)
		return;
	for (size_t i = header->csum_start; i < size_bytes; i += 2)
		sum += frame[i] << 8 | (i + 1 < size_bytes ? frame[i + 1] : 0);
	while (sum >> 16)
		sum = (sum & UINT16_MAX) + (sum >> 16);
	sum = (uint16_t)~sum ?: UINT16_MAX;
	frame[place] = sum >> 8;
	frame[place + 1] = sum;
}

/* Returns false once the guest's end has been shut down. */
static bool take_frames(struct user_net *net)
{
	for (int count = 0; count < MAX_FRAMES_AT_ONCE; count++) {
		ssize_t got = recv(net->fd, &net->packet, sizeof(net->packet), MSG_DONTWAIT);
		size_t size_bytes;

		if (got <= 0)
			return got && errno == EAGAIN;
		size_bytes = got - MIN((size_t)got, sizeof(net->packet.header));
		/* This comes first, since the guest chooses which bytes it changes. */
		finish_checksum(&net->packet.header, net->packet.frame, size_bytes);
		if (!is_forbidden(net->packet.frame, size_bytes) &&
		    !lacks_descriptor(net, net->packet.frame, size_bytes) &&
		    !resolver_take(net->packet.frame, size_bytes, NAME_SERVER, net->fd))
			net->library.input(net->slirp, net->packet.frame, (int)size_bytes);
	}
	return true;
}

static void work(void *argument)
{
	struct user_net *net = argument;

	do {
		uint32_t timeout_ms = UINT32_MAX;
		int ready;

		net->polled.size_bytes = 0;
		add_descriptor(net->fd, SLIRP_POLL_IN, net);
		net->library.pollfds_fill(net->slirp, &timeout_ms, add_descriptor, net);
		/* With nothing to do, it asks to be woken each second all the same. */
		ready = poll((struct pollfd *)net->polled.data, polled_count(net),
			     polled_count(net) == 1 && timeout_ms >= 1000 ? -1 : (int)timeout_ms);
		net->library.pollfds_poll(net->slirp, ready < 0, find_events, net);
	} while (take_frames(net));
}

static int start(struct user_net *net, bool reaches_loopback, struct error *err)
{
	const struct symbol symbols[] = {
		SYMBOL(new),	      SYMBOL(cleanup),	    SYMBOL(input),
		SYMBOL(pollfds_fill), SYMBOL(pollfds_poll), { 0 },
	};
	const SlirpConfig config = {
		.version = 1,
		.in_enabled = true,
		.vnetwork.s_addr = htonl(NETWORK),
		.vnetmask.s_addr = htonl(IN_CLASSC_NET),
		.vhost.s_addr = htonl(NETWORK + 2),
		.vnameserver.s_addr = htonl(NAME_SERVER),
		.vdhcp_start.s_addr = htonl(NETWORK + 15),
		.if_mru = MAX_RECEIVE_BYTES,
		.disable_host_loopback = !reaches_loopback,
	};
	struct rlimit limit;
	int pair[2];

	getrlimit(RLIMIT_NOFILE, &limit);
	net->max_descriptor = limit.rlim_cur - MIN(SPARED_DESCRIPTORS, limit.rlim_cur / 2);
	if (dynamic_load("libslirp.so.0", "libslirp0", symbols, err))
		return -1;
	if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, pair))
		return fail_errno(err, "cannot create a socket");
	net->guest_fd = pair[0];
	net->fd = pair[1];
	fcntl(net->guest_fd, F_SETFL, O_NONBLOCK);
	/* The kernel gives as much of this as it allows. */
	setsockopt(net->guest_fd, SOL_SOCKET, SO_SNDBUF, &(int){ 4 * MIB }, sizeof(int));
	net->slirp = net->library.new(&config, &callbacks, net);
	if (!net->slirp)
		return fail(err, EINVAL, "libslirp cannot start; install version 4.4 or later");
	return thread_start(&net->thread, "network", work, net, err);
}

struct user_net *user_net_open(bool reaches_loopback, int *fd, struct error *err)
{
	struct user_net *net = allocate(sizeof(*net), err);

	if (!net)
		return NULL;
	net->guest_fd = net->fd = -1;
	if (start(net, reaches_loopback, err)) {
		user_net_close(net);
		return NULL;
	}
	*fd = net->guest_fd;
	return net;
}

void user_net_close(struct user_net *net)
{
	if (!net)
		return;
	shutdown(net->guest_fd, SHUT_RDWR);
	thread_join(&net->thread);
	if (net->slirp)
		net->library.cleanup(net->slirp);
	close_if_open(net->guest_fd);
	close_if_open(net->fd);
	buffer_free(&net->polled);
	free(net);
}
