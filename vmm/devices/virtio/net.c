/*
 * A network card on a tap device, on a user network, or on nothing. The guest may leave checksums
 * and segmentation to the host. What it receives is always whole and checked, so it depends on
 * nothing about the tap that it was saved with.
 */
#include <linux/if_ether.h>
#include <linux/virtio_net.h>
#include <net/if_arp.h>
#include <netinet/in.h>
#include <string.h>
#include <unistd.h>

#include "vmm/devices/tap.h"
#include "vmm/devices/user-net.h"
#include "vmm/devices/virtio/virtio.h"

enum {
	QUEUE_RECEIVE,
	QUEUE_TRANSMIT,
};

#define MAC_MULTICAST 1
#define MAC_LOCAL     2

/* More than a tap holds, unless it has been told otherwise. A flood must not keep us for ever. */
#define MAX_STALE_FRAMES 65536

struct net {
	struct virtio virtio;
	char tap[TAP_NAME_BYTES]; /* stored as the "net" record; empty if there is none */
	struct user_net *user;	  /* may be NULL; it owns `fd` */
	bool reaches_loopback;
	int fd; /* -1 for a card that is on nothing */
	bool unannounced;
	bool tap_failed;
	struct {
		struct virtio_net_hdr_v1 header;
		uint8_t frame[ETH_MAX_MTU + 32];
	} packet;
};

static struct net *to_net(struct virtio *virtio)
{
	return container_of(virtio, struct net, virtio);
}

/* Linux sends some IPv6 unasked. Anything else is a program's, which is about to fail. */
static void note_lost_frame(struct net *net)
{
	const struct ethhdr *ethernet = (const void *)net->packet.frame;
	struct error err;

	if (ethernet->h_proto == htons(ETH_P_IPV6))
		return;
	error_set(&err, ENETDOWN, "the guest has tried to use it; to let it, give --net user");
	virtio_complain(&net->virtio, "is on no network", &err);
}

/* A network may lose a frame, and the tap checks all of the header. */
static void send_packet(struct net *net, size_t size_bytes)
{
	struct virtio_net_hdr_v1 *header = &net->packet.header;

	/* This one is only a hint, which a device may not rely on. */
	if (header->hdr_len < ETH_HLEN || sizeof(*header) + header->hdr_len > size_bytes)
		header->hdr_len = 0;
	if (net->fd < 0)
		note_lost_frame(net);
	else if (write(net->fd, &net->packet, size_bytes) < 0)
		return;
}

/* A reverse ARP request, as from other VMMs, teaches switches where the guest is now. */
static void announce(struct net *net)
{
	const uint8_t *mac = net->virtio.state.config;
	struct __attribute__((packed)) {
		struct ethhdr ethernet;
		struct arphdr arp;
		uint8_t sender[ETH_ALEN + sizeof(in_addr_t)], target[ETH_ALEN + sizeof(in_addr_t)];
	} request = {
		.ethernet.h_proto = htons(ETH_P_RARP),
		.arp = { htons(ARPHRD_ETHER), htons(ETH_P_IP), ETH_ALEN, sizeof(in_addr_t),
			 htons(ARPOP_RREQUEST) },
	};

	memset(request.ethernet.h_dest, 0xff, ETH_ALEN);
	memcpy(request.ethernet.h_source, mac, ETH_ALEN);
	memcpy(request.sender, mac, ETH_ALEN);
	memcpy(request.target, mac, ETH_ALEN);
	memset(&net->packet, 0, sizeof(net->packet.header) + ETH_ZLEN);
	memcpy(net->packet.frame, &request, sizeof(request));
	send_packet(net, sizeof(net->packet.header) + ETH_ZLEN);
	net->unannounced = false;
}

static int transmit(struct net *net, struct error *err)
{
	struct buffers *buffers = &net->virtio.request.readable;
	int result;

	while ((result = virtio_peek(&net->virtio, QUEUE_TRANSMIT, err)) > 0) {
		size_t size_bytes = buffers->left_bytes;

		if (size_bytes > sizeof(net->packet.header) && size_bytes <= sizeof(net->packet) &&
		    buffers_read(buffers, &net->packet, size_bytes))
			send_packet(net, size_bytes);
		if (virtio_finish(&net->virtio, QUEUE_TRANSMIT, 0, err))
			return -1;
	}
	return result;
}

/* A frame stays in the tap until there is a buffer for it. Returns 1 if there is one to spare. */
static int receive(struct net *net, struct error *err)
{
	struct buffers *buffers = &net->virtio.request.writable;
	int result;

	while ((result = virtio_peek(&net->virtio, QUEUE_RECEIVE, err)) > 0) {
		ssize_t size_bytes = read(net->fd, &net->packet, sizeof(net->packet));

		if (size_bytes < 0 && errno != EAGAIN) {
			error_set_errno(err, "cannot read the tap device %s", net->tap);
			virtio_complain(&net->virtio, "is cut off", err);
			net->tap_failed = true;
		}
		if (size_bytes < 0)
			return !net->tap_failed;
		net->packet.header = (struct virtio_net_hdr_v1){ .num_buffers = 1 };
		if (virtio_finish(&net->virtio, QUEUE_RECEIVE,
				  buffers_write(buffers, &net->packet, size_bytes) ? size_bytes : 0,
				  err))
			return -1;
	}
	return result;
}

/* A user network brings only answers to the guest's own connections, which a hook may need. */
static bool may_receive(const struct net *net)
{
	unsigned int waking = net->virtio.machine->waking & ~(net->user ? WAKING_HOOKS : 0);

	return !waking && !net->tap_failed && net->fd >= 0;
}

static int net_serve(struct virtio *virtio, struct error *err)
{
	struct net *net = to_net(virtio);
	int result;

	if (net->unannounced)
		announce(net);
	result = transmit(net, err);
	if (!result && may_receive(net))
		result = receive(net, err);
	*virtio->polled = (struct pollfd){ .fd = net->fd, .events = POLLIN };
	virtio->polled_count = result > 0;
	return MIN(result, 0);
}

static int choose_mac(uint8_t *mac, const struct net_options *options, struct error *err)
{
	if (net_has_mac(options)) {
		memcpy(mac, options->mac, MAC_BYTES);
		return 0;
	}
	if (random_fill(mac, MAC_BYTES, err))
		return -1;
	*mac = (*mac & ~MAC_MULTICAST) | MAC_LOCAL;
	return 0;
}

const char *net_saved_tap(struct saved_state *saved, unsigned int slot, struct error *err)
{
	const char *name = state_get(saved, "net", slot, TAP_NAME_BYTES, err);

	if (name && text_is_printable(name, TAP_NAME_BYTES))
		return name;
	(void)fail_state(err, "net");
	return NULL;
}

static int open_user_net(struct net *net, struct error *err)
{
	net->user = user_net_open(net->reaches_loopback, &net->fd, err);
	return net->user ? 0 : -1;
}

/*
 * A snapshot can name a tap, which its user has had to make. Only an option gives a user network.
 */
static int open_back_end(struct net *net, const struct net_options *options, struct error *err)
{
	if (options->tap || options->kind != NET_TAP)
		memset(net->tap, 0, sizeof(net->tap));
	if (options->tap)
		memcpy(net->tap, options->tap, MIN(options->tap_bytes, sizeof(net->tap) - 1));
	net->reaches_loopback = options->reaches_loopback;
	if (options->kind == NET_USER)
		return open_user_net(net, err);
	if (!options->fd && !*net->tap)
		return 0;
	net->fd = options->fd ? tap_adopt(options->fd, net->tap, sizeof(net->packet.header), err) :
				tap_open(net->tap, sizeof(net->packet.header), err);
	return net->fd < 0 ? -1 : 0;
}

static int net_open(struct virtio *virtio, const struct virtio_origin *origin, struct error *err)
{
	const struct net_options *options = &origin->options->nets[origin->number];
	struct net *net = to_net(virtio);

	net->fd = -1;
	if (origin->saved) {
		const char *name = net_saved_tap(origin->saved, virtio->slot, err);

		if (!name)
			return -1;
		if (net_has_mac(options) &&
		    memcmp(options->mac, virtio->state.config, MAC_BYTES) != 0)
			return fail(
				err, EINVAL,
				"a restored guest keeps its MAC address; give the one that it was saved with");
		memcpy(net->tap, name, sizeof(net->tap));
	} else if (choose_mac(virtio->state.config, options, err)) {
		return -1;
	}
	if (open_back_end(net, options, err))
		return -1;
	net->unannounced = origin->saved && *net->tap;
	return 0;
}

static int net_rewind(struct virtio *virtio, struct error *err)
{
	struct net *net = to_net(virtio);

	if (net->user) {
		user_net_close(net->user);
		net->fd = -1;
		return open_user_net(net, err);
	}
	for (int count = 0; count < MAX_STALE_FRAMES; count++) {
		if (read(net->fd, &net->packet, sizeof(net->packet)) < 0)
			break;
	}
	net->unannounced = *net->tap;
	return 0;
}

static int net_aim(struct virtio *virtio, struct saved_state *saved, struct snapshot *snapshot,
		   struct error *err)
{
	return net_saved_tap(saved, virtio->slot, err) ? 0 : -1;
}

bool net_is_on_tap(struct virtio *virtio)
{
	return *to_net(virtio)->tap;
}

static int net_save(struct virtio *virtio, enum save_kind kind, struct snapshot_spec *spec,
		    struct error *err)
{
	return state_put(&spec->machine, "net", virtio->slot, to_net(virtio)->tap, TAP_NAME_BYTES,
			 err);
}

static void net_close(struct virtio *virtio)
{
	struct net *net = to_net(virtio);

	if (net->user)
		user_net_close(net->user);
	else
		close_if_open(net->fd);
}

const struct virtio_type net_type = {
	.name = "net",
	.device_id = VIRTIO_ID_NET,
	.size_bytes = sizeof(struct net),
	.queue_count = QUEUE_TRANSMIT + 1,
	.features = FEATURE(VIRTIO_NET_F_MAC) | FEATURE(VIRTIO_NET_F_CSUM) |
		    FEATURE(VIRTIO_NET_F_HOST_TSO4) | FEATURE(VIRTIO_NET_F_HOST_TSO6),
	.max_polled = 1,
	.open = net_open,
	.serve = net_serve,
	.rewind = net_rewind,
	.aim = net_aim,
	.save = net_save,
	.close = net_close,
};
