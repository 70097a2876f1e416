/*
 * Either side of a migration, against a peer that sends any messages with good checksums. The first
 * byte picks the side. A receiver has a real pager, and each page that it ends up with must be the
 * one that was sent for that place.
 */
#include <semaphore.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <unistd.h>

#include "restore/migration/receiver.h"
#include "restore/migration/sender.h"
#include "restore/pager/memory.h"
#include "snapshot-format/layout/codec.h"
#include "snapshot-format/pages/raw.h"
#include "tests/fuzz/fuzz.h"

#define PAGE_COUNT 130
#define MAX_LINKS  4

/* The flags of a message in the input. Its type is in the bits above them. */
#define ON_URGENT  (1 << 0)
#define GARBLED	   (1 << 1)
#define TYPE_SHIFT 2

/* In the place of a type: the connections end here. */
#define CUT 0

struct peer {
	struct fields input;
	int listen_fd, stop_fd;
	int fds[MAX_LINKS][ROLES];
	unsigned int link_count;
	struct hello hello;
	sem_t finished;
	bool whole;
};

/* All is sent before any of it is read. What finds no room is lost, as on a link that is cut. */
static void put(int fd, struct message message, const void *payload, bool garbled)
{
	message.payload_checksum =
		checksum(payload, MIN(message.size_bytes, MAX_PAYLOAD_BYTES)) + garbled;
	message.checksum = checksum(&message, offsetof(struct message, checksum));
	if (send(fd, &message, sizeof(message), MSG_DONTWAIT | MSG_NOSIGNAL) != sizeof(message) ||
	    send(fd, payload, MIN(message.size_bytes, MAX_PAYLOAD_BYTES),
		 MSG_DONTWAIT | MSG_NOSIGNAL) != message.size_bytes)
		shutdown(fd, SHUT_WR);
}

static uint64_t take_mask(struct fields *input)
{
	uint64_t number = take_small_number(input);

	return number == WINDOW_PAGES ? WHOLE_WINDOW : number;
}

/* Each data page starts with its number and one. Any other payload is the input's. */
static bool put_next(struct peer *peer, const int fds[ROLES])
{
	static uint64_t payload[MAX_PAYLOAD_BYTES / sizeof(uint64_t)];
	unsigned int flags = take_number(&peer->input, 1);
	struct message message = { .type = flags >> TYPE_SHIFT };
	uint64_t *page = payload;

	if (message.type == CUT)
		return false;
	message.window = take_small_number(&peer->input);
	message.pages = take_mask(&peer->input);
	message.size_bytes = take_small_number(&peer->input);
	if (message.type == MESSAGE_PAGES) {
		message.data = take_mask(&peer->input);
		message.bad = take_mask(&peer->input);
		message.size_bytes ^= mask_count(message.data) * PAGE_BYTES;
		for_each_bit(i, message.data) {
			*page = message.window * WINDOW_PAGES + i + 1;
			page += PAGE_BYTES / sizeof(*page);
		}
	} else {
		take_bytes(&peer->input, payload, MIN(message.size_bytes, UINT8_MAX));
	}
	put(fds[flags & ON_URGENT], message, payload, flags & GARBLED);
	return true;
}

/* The last link has the peer give up, so that every input ends. */
static void fill_link(struct peer *peer)
{
	const int *fds = peer->fds[peer->link_count++];
	bool last = peer->link_count == MAX_LINKS || !peer->input.size_bytes;

	while (!last && put_next(peer, fds))
		continue;
	for (enum role role = 0; role < ROLES; role++) {
		if (last)
			put(fds[role], (struct message){ MESSAGE_ERROR, .size_bytes = 4 },
			    "\033bye", false);
		shutdown(fds[role], SHUT_WR);
	}
}

/* `mischief` is added to the bytes of the first greeting. */
static void call_receiver(struct peer *peer, const uint8_t *mischief)
{
	int fd;

	while ((fd = accept(peer->listen_fd, NULL, NULL)) >= 0)
		close(fd);
	require(peer->link_count < MAX_LINKS);
	for (enum role role = 0; role < ROLES; role++) {
		struct hello hello = peer->hello;

		hello.role = role;
		for (size_t i = 0; mischief && i < sizeof(hello); i++)
			((uint8_t *)&hello)[i] += *mischief++;
		fd = peer->fds[peer->link_count][role] = connect_to(peer->listen_fd);
		put(fd, (struct message){ MESSAGE_HELLO, .size_bytes = sizeof(hello) }, &hello,
		    false);
	}
	fill_link(peer);
}

static void on_refused(void *context, const struct error *err)
{
	call_receiver(context, NULL);
}

static void on_link_changed(void *context, const struct error *err)
{
	struct peer *peer = context;

	peer->hello.attempt += err != NULL;
	if (err)
		call_receiver(peer, NULL);
}

static void on_finished(void *context, const struct error *err)
{
	struct peer *peer = context;

	peer->whole = !err;
	sem_post(&peer->finished);
}

static void check_pages(const struct lazy_memory *memory)
{
	struct page_set bad = space_state_pages(pager_client_state(memory->client), SET_BAD);

	for (uint64_t page = 0; page < memory->size_bytes / PAGE_BYTES; page++) {
		const uint64_t *first = (const void *)(memory->host + page * PAGE_BYTES);

		require(page_set_has(&bad, page) || !*first || *first == page + 1);
	}
}

static void take_guest(struct peer *peer, struct receiver *receiver, struct lazy_memory *memory)
{
	int state_fd = receiver_take_state(receiver, memory->client, &fuzz_err);
	bool paused;

	close_if_open(state_fd);
	if (refused(state_fd < 0) || refused(receiver_take_over(receiver, &paused, &fuzz_err)))
		return;
	sem_wait(&peer->finished);
	if (peer->whole)
		check_pages(memory);
}

static void receive(struct peer *peer, bool greets_badly)
{
	struct receiver_config config = { peer->listen_fd, NULL,	3600, on_refused,
					  on_link_changed, on_finished, peer };
	uint8_t mischief[ROLES * sizeof(struct hello)];
	struct lazy_memory memory = { 0 };
	const struct hot_set none = { 0 };
	struct buffer offer = { 0 };
	struct pager *pager = NULL;
	struct receiver *receiver;

	take_bytes(&peer->input, mischief, greets_badly ? sizeof(mischief) : 0);
	call_receiver(peer, greets_badly ? mischief : NULL);
	receiver = receiver_open(&config, &offer, &fuzz_err);
	if (!refused(!receiver) && receiver_pages(receiver)->page_count <= PAGE_COUNT) {
		require(pager = pager_create(receiver_pages(receiver), &none, &fuzz_err));
		require(!lazy_memory_start(
			&memory, pager, MEMORY_PRIVATE, NULL, UFFD_FEATURE_EVENT_REMOVE,
			(struct client_config){ .prefetch = PREFETCH_NONE }, &fuzz_err));
		take_guest(peer, receiver, &memory);
	}
	receiver_close(receiver, NULL);
	lazy_memory_free(&memory);
	pager_destroy(pager);
	buffer_free(&offer);
}

/* The sender connects its stream first. It is stopped at its second try, which spares its waits. */
static int answer_sender(void *context, struct error *err)
{
	struct peer *peer = context;
	int *fds = peer->fds[peer->link_count], pair[2];
	enum role role = fds[ROLE_STREAM] ? ROLE_URGENT : ROLE_STREAM;

	if (peer->link_count == 2)
		return fail(err, ECANCELED, "the peer has had enough");
	require(!socketpair(AF_UNIX, SOCK_STREAM, 0, pair));
	fds[role] = pair[0];
	if (peer->link_count)
		eventfd_write(peer->stop_fd, 1);
	if (role == ROLE_URGENT)
		fill_link(peer);
	return pair[1];
}

static void send_guest(struct peer *peer, bool precopy)
{
	static uint8_t ram[PAGE_COUNT * PAGE_BYTES] = { 1 };
	struct sender_config config = { answer_sender, .context = peer, .stop_fd = peer->stop_fd,
					.page_count = PAGE_COUNT, .outage_limit_s = 3600 };
	struct page_source *pages =
		raw_open_bytes(bytes_from_memory(ram, sizeof(ram), &fuzz_err), &fuzz_err);
	struct sender *sender = sender_open(&config, &(struct buffer){ ram, 1, 0 }, &fuzz_err);
	int state_fd = scratch_file(false, &fuzz_err);

	if (!refused(!sender || (precopy && sender_precopy(sender, pages, &fuzz_err)) ||
		     sender_stop(sender, pages, NULL, state_fd, &fuzz_err))) {
		sender_hand_over(sender, false);
		refused(sender_finish(sender, &fuzz_err));
	}
	sender_close(sender, NULL);
	page_source_put(pages);
	close(state_fd);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size_bytes)
{
	struct peer peer = { .input = { data, size_bytes },
			     .listen_fd = listen_privately(),
			     .stop_fd = eventfd(0, 0),
			     .hello = { MIGRATION_MAGIC, .version = MIGRATION_VERSION } };
	unsigned int choice = take_number(&peer.input, 1);

	sem_init(&peer.finished, 0, 0);
	if (choice & 1)
		send_guest(&peer, choice & 2);
	else
		receive(&peer, choice & 2);
	for (unsigned int i = 0; i < MAX_LINKS * ROLES; i++)
		close_if_open(peer.fds[i / ROLES][i % ROLES] ?: -1);
	close(peer.listen_fd);
	close(peer.stop_fd);
	return 0;
}
