/*
 * Connections are not saved. If there were any, a restored guest is told that the transport was
 * reset. Linux then drops whatever is connected by the time that it gets round to it, so nothing is
 * sent until it has, which shows when it hands the event's buffer back.
 */
#include "vmm/devices/virtio/vsock.h"

#include <sys/socket.h>
#include <unistd.h>

#include "vmm/devices/virtio/virtio.h"
#include "vmm/devices/virtio/vsock-link.h"
#include "vmm/host/socket.h"

#define HOST_CID	2
#define GUEST_CID	3
#define MAX_LINKS	VSOCK_MAX_CONNECTIONS
#define FIRST_HOST_PORT (UINT32_C(1) << 30)

enum {
	QUEUE_RECEIVE,
	QUEUE_TRANSMIT,
	QUEUE_EVENT,
};

enum news {
	NEWS_NONE,
	NEWS_OWED,
	NEWS_SENT,
};

/* Stored as the "vsock" record. */
struct vsock_record {
	uint32_t ports_used;
	uint32_t was_connected;
};
static_assert(sizeof(struct vsock_record) == 8, "");

struct reset {
	uint64_t cid; /* that the guest had addressed */
	uint32_t host_port, guest_port;
};

struct vsock {
	struct virtio virtio;
	struct listener listener;      /* has no path unless the user gave one */
	struct link *links[MAX_LINKS]; /* links[i] goes with polled[1 + i] */
	struct vsock_record opened;    /* what a rewind goes back to */
	bool carries_tcp;
	struct vsock_ending last_ending;
	bool is_short; /* of descriptors, so the listener rests for a turn */
	uint32_t ports_used;
	enum news news;		 /* of the reset */
	uint16_t events_offered; /* when it was sent */

	/* The guest is ignored while it is owed MAX_LINKS, and each link adds one at most. */
	struct reset resets[2 * MAX_LINKS];
	size_t reset_count;

	struct {
		struct virtio_vsock_hdr header;
		uint8_t payload[64 * KIB];
	} packet;
};

static struct vsock *to_vsock(struct virtio *virtio)
{
	return container_of(virtio, struct vsock, virtio);
}

static struct link **free_place(struct vsock *vsock)
{
	for (size_t i = 0; i < MAX_LINKS; i++) {
		if (!vsock->links[i])
			return &vsock->links[i];
	}
	return NULL;
}

static void owe_reset(struct vsock *vsock, struct reset reset)
{
	if (vsock->reset_count < ARRAY_SIZE(vsock->resets))
		vsock->resets[vsock->reset_count++] = reset;
}

static struct vsock_ending ending_of(const struct link *link)
{
	struct vsock_ending ending = { .port = link->guest_port,
				       .is_in_order = link->ends_in_order,
				       .is_abandoned = link->abandoned || link->hung_up };

	memcpy(ending.tail, link->tail, sizeof(ending.tail));
	return ending;
}

static void reap(struct vsock *vsock)
{
	bool running = virtio_is_running(&vsock->virtio);

	for (size_t i = 0; i < MAX_LINKS; i++) {
		struct link *link = vsock->links[i];

		if (!link || (link->phase < LINK_BROKEN && (running || link->phase != LINK_ASKING)))
			continue;
		if (link->phase == LINK_BROKEN)
			owe_reset(vsock,
				  (struct reset){ HOST_CID, link->host_port, link->guest_port });
		if (!link->urgent)
			vsock->last_ending = ending_of(link);
		link_free(link);
		vsock->links[i] = NULL;
		machine_notify(vsock->virtio.machine);
	}
}

static bool may_talk(const struct vsock *vsock, const struct link *link)
{
	return link->urgent || !vsock->virtio.machine->waking;
}

static struct link *add_client(struct vsock *vsock, struct link **place, int fd)
{
	return *place = link_create(fd, LINK_GREETING,
				    FIRST_HOST_PORT + vsock->ports_used++ % FIRST_HOST_PORT);
}

/* The guest's connection to port N goes to the socket PATH_N. */
static bool connect_to_host(struct vsock *vsock, const struct virtio_vsock_hdr *header)
{
	struct link **place = free_place(vsock);

	if (!place || !vsock->listener.path)
		return false;
	*place = link_dial(vsock->listener.path, header->dst_port);
	if (!*place)
		return false;
	(*place)->guest_port = header->src_port;
	(*place)->guest_buffer_bytes = header->buf_alloc;
	(*place)->owed = 1U << VIRTIO_VSOCK_OP_RESPONSE;
	return true;
}

static void route(struct vsock *vsock, const struct virtio_vsock_hdr *header,
		  struct buffers *payload)
{
	bool ours = header->type == VIRTIO_VSOCK_TYPE_STREAM && header->dst_cid == HOST_CID;

	if (header->src_cid != GUEST_CID)
		return;
	for (size_t i = 0; ours && i < MAX_LINKS; i++) {
		struct link *link = vsock->links[i];

		if (link && (link->phase == LINK_ASKING || link->phase == LINK_OPEN) &&
		    link->host_port == header->dst_port && link->guest_port == header->src_port) {
			link_receive(link, header, payload);
			return;
		}
	}
	if (ours && header->op == VIRTIO_VSOCK_OP_REQUEST && connect_to_host(vsock, header))
		return;
	if (header->op != VIRTIO_VSOCK_OP_RST)
		owe_reset(vsock,
			  (struct reset){ header->dst_cid, header->dst_port, header->src_port });
}

static int take_packets(struct vsock *vsock, struct error *err)
{
	struct buffers *buffers = &vsock->virtio.request.readable;
	struct virtio_vsock_hdr header;
	int result = 0;

	while (vsock->reset_count < MAX_LINKS &&
	       (result = virtio_peek(&vsock->virtio, QUEUE_TRANSMIT, err)) > 0) {
		/* There is no telling which stream would have a gap. */
		if (!buffers_read(buffers, &header, sizeof(header)))
			return fail(
				err, EPROTO,
				"the guest gave it a packet whose header is short or in a bad page");
		route(vsock, &header, buffers);
		if (virtio_finish(&vsock->virtio, QUEUE_TRANSMIT, 0, err))
			return -1;
	}
	vsock->virtio.unfinished |= result > 0; /* the resets may all go out in this turn */
	return MIN(result, 0);
}

/* Sends one packet of a link's, or with no link a reset. Returns 0 if the guest has no buffer. */
static int give_packet(struct vsock *vsock, struct link *link, struct error *err)
{
	struct buffers *buffers = &vsock->virtio.request.writable;
	struct virtio_vsock_hdr *header = &vsock->packet.header;
	int result = virtio_peek(&vsock->virtio, QUEUE_RECEIVE, err);
	size_t size_bytes;

	if (result <= 0)
		return result;
	if (buffers->left_bytes <= sizeof(*header))
		return fail(err, EPROTO,
			    "the guest gave it a buffer that is too small for a packet");
	size_bytes = MIN(buffers->left_bytes - sizeof(*header), sizeof(vsock->packet.payload));
	if (link && !link_make_packet(link, header, vsock->packet.payload, size_bytes))
		return 1;
	if (!link) {
		vsock->reset_count--;
		*header = (struct virtio_vsock_hdr){
			.src_port = vsock->resets[vsock->reset_count].host_port,
			.dst_port = vsock->resets[vsock->reset_count].guest_port,
			.op = VIRTIO_VSOCK_OP_RST
		};
	}
	header->src_cid = link ? HOST_CID : vsock->resets[vsock->reset_count].cid;
	header->dst_cid = GUEST_CID;
	header->type = VIRTIO_VSOCK_TYPE_STREAM;
	size_bytes = sizeof(*header) + header->len;
	if (!buffers_write(buffers, &vsock->packet, size_bytes)) {
		size_bytes = 0;
		if (link)
			link->phase = LINK_BROKEN;
		else
			vsock->reset_count++;
	}
	if (virtio_finish(&vsock->virtio, QUEUE_RECEIVE, size_bytes, err))
		return -1;
	return 1;
}

/* Links take turns, a packet each. Resets go first, since their ports may be in use again. */
static int give_packets(struct vsock *vsock, struct error *err)
{
	int result = 1;

	for (bool busy = true; busy && result > 0;) {
		busy = false;
		reap(vsock);
		while (vsock->reset_count && result > 0)
			result = give_packet(vsock, NULL, err);
		for (size_t i = 0; i < MAX_LINKS && result > 0; i++) {
			struct link *link = vsock->links[i];

			if (link && may_talk(vsock, link) && link_has_packet(link)) {
				result = give_packet(vsock, link, err);
				busy = true;
			}
		}
	}
	return MIN(result, 0);
}

static int break_news(struct vsock *vsock, struct error *err)
{
	struct virtio_vsock_event event = { VIRTIO_VSOCK_EVENT_TRANSPORT_RESET };
	struct virtio *virtio = &vsock->virtio;
	int result = virtio_peek(virtio, QUEUE_EVENT, err);

	if (result <= 0)
		return result;
	if (vsock->news == NEWS_SENT) {
		vsock->news =
			virtio->request.offered == vsock->events_offered ? NEWS_SENT : NEWS_NONE;
		return 0;
	}
	if (!buffers_write(&virtio->request.writable, &event, sizeof(event)))
		return fail(err, EPROTO,
			    "the guest gave it a buffer for events that is short or in a bad page");
	vsock->news = NEWS_SENT;
	vsock->events_offered = virtio->request.offered;
	return virtio_finish(virtio, QUEUE_EVENT, sizeof(event), err);
}

static void choose_waits(struct vsock *vsock)
{
	struct pollfd *polled = vsock->virtio.polled;

	*polled =
		(struct pollfd){ .fd = free_place(vsock) && !vsock->is_short ? vsock->listener.fd :
									       -1,
				 .events = POLLIN };
	vsock->virtio.polled_count = 1;
	vsock->virtio.retry_ms = vsock->is_short ? SHORTAGE_REST_MS : 0;
	for (size_t i = 0; i < MAX_LINKS; i++) {
		struct link *link = vsock->links[i];

		polled[1 + i] =
			link ? link_wait(link, may_talk(vsock, link)) : (struct pollfd){ .fd = -1 };
		if (!link)
			continue;
		link->watched = true;
		vsock->virtio.polled_count = 2 + i;
		if (link->dialling)
			vsock->virtio.retry_ms = LINK_REDIAL_MS;
	}
}

static int vsock_serve(struct virtio *virtio, struct error *err)
{
	struct vsock *vsock = to_vsock(virtio);
	struct link **place = free_place(vsock);
	bool accepts = place && virtio->polled->revents;
	int fd = accepts ? accept_sparingly(vsock->listener.fd, 0, DESCRIPTORS_SPARED) : -1;

	vsock->is_short = accepts && fd < 0 && is_shortage(errno);
	if (fd >= 0)
		add_client(vsock, place, fd);
	for (size_t i = 0; i < MAX_LINKS; i++) {
		struct link *link = vsock->links[i];

		/* A new link has not been polled yet, and its place may hold anything. */
		if (link)
			link_update(link, link->watched ? virtio->polled[1 + i].revents : 0,
				    may_talk(vsock, link));
	}
	if ((vsock->news && break_news(vsock, err)) || take_packets(vsock, err) ||
	    (!vsock->news && give_packets(vsock, err)))
		return -1;
	reap(vsock);
	choose_waits(vsock);
	return 0;
}

static void vsock_reset(struct virtio *virtio)
{
	struct vsock *vsock = to_vsock(virtio);

	/* What the guest has sent still goes out: Linux resets its devices as it powers off. */
	for (size_t i = 0; i < MAX_LINKS; i++) {
		if (vsock->links[i])
			vsock->links[i]->phase =
				vsock->links[i]->unwritten.size_bytes ? LINK_DRAINING : LINK_DONE;
	}
	vsock->reset_count = 0;
	vsock->news = NEWS_NONE;
}

static void free_links(struct vsock *vsock)
{
	for (size_t i = 0; i < MAX_LINKS; i++) {
		if (vsock->links[i])
			link_free(vsock->links[i]);
		vsock->links[i] = NULL;
	}
}

static void take_record(struct vsock *vsock, const struct vsock_record *record)
{
	vsock->ports_used = record->ports_used;
	vsock->news = record->was_connected ? NEWS_OWED : NEWS_NONE;
}

static int vsock_rewind(struct virtio *virtio, struct error *err)
{
	struct vsock *vsock = to_vsock(virtio);

	free_links(vsock);
	vsock->reset_count = 0;
	take_record(vsock, &vsock->opened);
	return 0;
}

static int vsock_aim(struct virtio *virtio, struct saved_state *saved, struct snapshot *snapshot,
		     struct error *err)
{
	return state_get(saved, "vsock", virtio->slot, sizeof(struct vsock_record), err) ? 0 : -1;
}

static void vsock_arrive(struct virtio *virtio, struct saved_state *saved)
{
	struct error never;

	take_record(to_vsock(virtio),
		    state_get(saved, "vsock", virtio->slot, sizeof(struct vsock_record), &never));
}

static int vsock_open(struct virtio *virtio, const struct virtio_origin *origin, struct error *err)
{
	const char *path = origin->options->vsock_path;
	struct vsock *vsock = to_vsock(virtio);

	vsock->listener.fd = -1;
	((struct virtio_vsock_config *)virtio->state.config)->guest_cid = GUEST_CID;
	if (origin->saved) {
		const struct vsock_record *record =
			state_get(origin->saved, "vsock", virtio->slot, sizeof(*record), err);

		if (!record)
			return -1;
		vsock->opened = *record;
		vsock_rewind(virtio, err);
	}
	return path ? listener_open(&vsock->listener, path, SOCKET_PRIVATE, err) : 0;
}

static int vsock_save(struct virtio *virtio, enum save_kind kind, struct snapshot_spec *spec,
		      struct error *err)
{
	const struct vsock *vsock = to_vsock(virtio);
	struct vsock_record record = { vsock->ports_used, vsock->news || vsock->reset_count };

	for (size_t i = 0; i < MAX_LINKS; i++)
		record.was_connected |= vsock->links[i] && vsock->links[i]->phase != LINK_GREETING;
	return state_put(&spec->machine, "vsock", virtio->slot, &record, sizeof(record), err);
}

static void vsock_close(struct virtio *virtio)
{
	free_links(to_vsock(virtio));
	listener_unlink(&to_vsock(virtio)->listener);
	close_if_open(to_vsock(virtio)->listener.fd);
}

/* Takes over fd. Unless this fails, it returns with the device locked. */
static struct link *add_and_lock(struct virtio *virtio, int fd, struct error *err)
{
	struct link **place, *link = NULL;

	if (!virtio) {
		close(fd);
		error_set(
			err, ENODEV,
			"the guest has no vsock device, which commands and published ports go through; boot it with one");
		return NULL;
	}
	pthread_mutex_lock(&virtio->lock);
	place = free_place(to_vsock(virtio));
	if (place)
		link = add_client(to_vsock(virtio), place, fd);
	else
		close(fd);
	if (link)
		return link;
	pthread_mutex_unlock(&virtio->lock);
	error_set(err, EBUSY, "the guest has %d vsock connections, which is the limit; close some",
		  MAX_LINKS);
	return NULL;
}

int vsock_attach(struct machine *machine, int fd, enum vsock_client kind, struct error *err)
{
	struct virtio *virtio = virtio_find(machine, &vsock_type, 0);
	struct link *link = add_and_lock(virtio, fd, err);

	if (!link)
		return -1;
	link->urgent = kind == VSOCK_URGENT;
	link->is_request = kind == VSOCK_REQUEST;
	pthread_mutex_unlock(&virtio->lock);
	virtio_kick(virtio);
	return 0;
}

int vsock_carry(struct machine *machine, int fd, enum vsock_client kind, uint32_t port,
		const void *preface, size_t preface_bytes, struct error *err)
{
	struct virtio *virtio = virtio_find(machine, &vsock_type, 0);
	struct link *link = add_and_lock(virtio, fd, err);

	if (!link)
		return -1;
	link->is_request = kind == VSOCK_REQUEST;
	link_carry_tcp(link, port, preface, preface_bytes);
	to_vsock(virtio)->carries_tcp = true;
	pthread_mutex_unlock(&virtio->lock);
	virtio_kick(virtio);
	return 0;
}

unsigned int vsock_count_clients(struct machine *machine)
{
	struct virtio *virtio = virtio_find(machine, &vsock_type, 0);
	unsigned int count = 0;

	if (!virtio)
		return 0;
	pthread_mutex_lock(&virtio->lock);
	for (size_t i = 0; i < MAX_LINKS; i++)
		count += to_vsock(virtio)->links[i] && !to_vsock(virtio)->links[i]->urgent;
	pthread_mutex_unlock(&virtio->lock);
	return count;
}

struct vsock_ending vsock_last_ending(struct machine *machine)
{
	struct virtio *virtio = virtio_find(machine, &vsock_type, 0);
	struct vsock_ending ending;

	pthread_mutex_lock(&virtio->lock);
	ending = to_vsock(virtio)->last_ending;
	pthread_mutex_unlock(&virtio->lock);
	return ending;
}

static int vsock_finish(struct virtio *virtio, int timeout_ms, struct error *err)
{
	struct vsock *vsock = to_vsock(virtio);
	size_t lost_bytes = 0;

	if (!vsock->listener.path && !vsock->carries_tcp)
		return 0;
	virtio->served[QUEUE_TRANSMIT] = 0;
	take_packets(vsock, err);
	for (size_t i = 0; i < MAX_LINKS; i++) {
		if (vsock->links[i])
			lost_bytes += link_drain(vsock->links[i], lost_bytes ? 0 : timeout_ms);
	}
	if (lost_bytes)
		return fail(
			err, ETIMEDOUT,
			"a vsock connection is not being read, so the last %zu bytes that the guest sent are lost",
			lost_bytes);
	return 0;
}

bool vsock_is_running(struct machine *machine)
{
	struct virtio *virtio = virtio_find(machine, &vsock_type, 0);
	bool running;

	if (!virtio)
		return false;
	pthread_mutex_lock(&virtio->lock);
	running = virtio_is_running(virtio);
	pthread_mutex_unlock(&virtio->lock);
	return running;
}

const struct virtio_type vsock_type = {
	.name = "vsock",
	.device_id = VIRTIO_ID_VSOCK,
	.size_bytes = sizeof(struct vsock),
	.queue_count = QUEUE_EVENT + 1,
	.max_polled = 1 + MAX_LINKS,
	.open = vsock_open,
	.serve = vsock_serve,
	.reset = vsock_reset,
	.rewind = vsock_rewind,
	.aim = vsock_aim,
	.arrive = vsock_arrive,
	.save = vsock_save,
	.finish = vsock_finish,
	.close = vsock_close,
};
