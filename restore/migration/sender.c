/*
 * One bitmap says which pages have been sent, and a thread sends only those that it was the first
 * to set. One thread streams through memory. The other answers the destination's faults on a
 * connection of their own, and moves the stream to each of them. After an outage the destination
 * says which pages it has, and that becomes the bitmap.
 */
#include "restore/migration/sender.h"

#include <poll.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

/* For a destination that is there and does nothing, while the guest is still ours. */
#define STALL_LIMIT_MS 60000

#define READ_TRIES 40

/* This takes a third off the downtime. A lower priority would starve the stream of a busy guest. */
#define HEAD_START_FAULTS 512
#define MAX_LULL_MS	  50
#define RETRY_MS	  250
#define NO_WINDOW	  UINT64_MAX

/* What a thread sends with. */
struct lane {
	struct channel channel;
	struct page_reader *reader;
	uint8_t *gathered;
};

struct sender {
	struct sender_config config;
	struct hello hello;
	struct lane lanes[ROLES];
	struct page_set sent;
	_Atomic uint64_t sent_pages;
	_Atomic uint64_t wanted_window; /* where the stream should go on, or NO_WINDOW */
	bool changing;			/* the memory may be written while we read it */
	bool paused;
	int lull_ms; /* how long a gap between faults ends their head start */
	atomic_uint faults;
	struct sender_counters counters;

	/* After the switch. Each side sets its own as it ends. */
	atomic_int urgent_result;
	int stream_result;
	struct error stream_error;
};

static struct channel *channel_of(struct sender *sender, enum role role)
{
	return &sender->lanes[role].channel;
}

static void set_limit(struct sender *sender, int limit_ms)
{
	for (enum role role = 0; role < ROLES; role++)
		channel_of(sender, role)->limit_ms = limit_ms;
}

static int connect_both(struct sender *sender, struct error *err)
{
	const struct sender_config *config = &sender->config;

	for (enum role role = 0; role < ROLES; role++)
		channel_close(channel_of(sender, role));
	for (enum role role = 0; role < ROLES; role++) {
		int fd = config->connect(config->context, err);

		sender->hello.role = role;
		if (fd < 0 ||
		    channel_open(channel_of(sender, role), fd, config->stop_fd, config->key, false,
				 err) ||
		    channel_send(
			    channel_of(sender, role),
			    (struct message){ MESSAGE_HELLO, .size_bytes = sizeof(sender->hello) },
			    &sender->hello, err))
			return -1;
	}
	return 0;
}

static int read_from(struct sender *sender, struct page_source *pages, struct error *err)
{
	for (struct lane *lane = sender->lanes; lane < sender->lanes + ROLES; lane++) {
		page_reader_close(lane->reader);
		lane->reader = page_reader_open(pages, err);
		lane->gathered = lane->gathered ?: sparse_allocate(WINDOW_BYTES, err);
		if (!lane->reader || !lane->gathered)
			return -1;
	}
	return 0;
}

/* A new connection would be no cure for a failure here, so one that lasts is final. */
static int read_pages(struct lane *lane, uint64_t window, uint64_t mask, struct window_pages *pages,
		      struct error *err)
{
	for (int tries = READ_TRIES; page_reader_read(lane->reader, window, mask, pages, err);
	     tries--) {
		if (!tries || err->code == ENODATA || err->code == ECANCELED) {
			err->code = ENODATA;
			return -1;
		}
		poll(NULL, 0, RETRY_MS);
	}
	return 0;
}

/* Sends those pages of mask that nobody has yet, and counts them. */
static int send_pages(struct sender *sender, struct lane *lane, uint64_t window, uint64_t mask,
		      _Atomic uint64_t *counter, struct error *err)
{
	struct message message = { MESSAGE_PAGES, .window = window };
	const uint8_t *payload = lane->gathered;
	struct window_pages pages;

	message.pages = page_set_add(&sender->sent, window,
				     mask & window_mask(window, 0, sender->config.page_count));
	if (!message.pages)
		return 0;
	if (read_pages(lane, window, message.pages, &pages, err))
		return -1;
	window_pages_drop_zeros(&pages);
	/* A checksum needs bytes that stay still. */
	if (sender->changing)
		window_pages_copy(&pages, pages.data, lane->gathered);
	else
		payload = window_pages_join(&pages, pages.data, lane->gathered);
	message.data = pages.data;
	message.bad = pages.bad;
	message.size_bytes = mask_count(pages.data) * PAGE_BYTES;
	*counter += mask_count(message.pages);
	sender->sent_pages += mask_count(message.pages);
	sender->counters.data_pages += mask_count(pages.data);
	return channel_queue(&lane->channel, message, payload, err);
}

static int stream(struct sender *sender, _Atomic uint64_t *counter, struct error *err)
{
	struct pollfd stop = { sender->config.stop_fd, POLLIN, 0 };
	struct lane *lane = &sender->lanes[ROLE_STREAM];
	uint64_t page_count = sender->config.page_count;

	for (uint64_t window = 0, turn = 0; sender->sent_pages < page_count; window++, turn++) {
		uint64_t wanted = atomic_exchange(&sender->wanted_window, NO_WINDOW);

		window = (wanted == NO_WINDOW ? window : wanted) % sender->sent.window_count;
		if (send_pages(sender, lane, window, WHOLE_WINDOW, counter, err))
			return -1;
		if (turn % WINDOW_PAGES)
			continue;
		progress_report(&sender->config.progress, sender->sent_pages, page_count, err);
		if (poll(&stop, 1, 0) > 0)
			return fail(err, ECANCELED, "the migration was cancelled");
		/* The other thread has failed with pages in hand. */
		if (sender->urgent_result)
			return 0;
	}
	return channel_flush(&lane->channel, err);
}

/* Answers faults until some other message comes, and returns that. */
static int serve_faults(struct sender *sender, struct message *message, struct error *err)
{
	struct lane *lane = &sender->lanes[ROLE_URGENT];

	while (!channel_receive(&lane->channel, message, err)) {
		if (message->type != MESSAGE_WANT)
			return 0;
		if (message->window >= sender->sent.window_count)
			return fail_protocol(err);
		if (send_pages(sender, lane, message->window, message->pages,
			       &sender->counters.urgent_pages, err) ||
		    channel_flush(&lane->channel, err))
			break;
		sender->faults++;
		sender->wanted_window = message->window;
	}
	return -1;
}

/* When the stream breaks, the destination may have said why on the other connection. */
static int explain(struct sender *sender, struct error *err)
{
	struct message message;
	struct error theirs;

	set_limit(sender, RETRY_MS);
	if (channel_of(sender, ROLE_URGENT)->payload &&
	    channel_receive(channel_of(sender, ROLE_URGENT), &message, &theirs) &&
	    theirs.code == EREMOTEIO)
		*err = theirs;
	return -1;
}

static int greet(struct sender *sender, const struct buffer *offer, struct error *err)
{
	struct message message = { MESSAGE_OFFER, offer->size_bytes,
				   .window = sender->config.page_count };

	if (page_set_init(&sender->sent, sender->config.page_count, err) ||
	    random_fill(sender->hello.id, sizeof(sender->hello.id), err) ||
	    connect_both(sender, err))
		return -1;
	if (channel_send(channel_of(sender, ROLE_STREAM), message, offer->data, err))
		return explain(sender, err);
	if (channel_expect(channel_of(sender, ROLE_URGENT), MESSAGE_ACCEPT, &message, err))
		return -1;
	set_limit(sender, STALL_LIMIT_MS);
	return 0;
}

struct sender *sender_open(const struct sender_config *config, const struct buffer *offer,
			   struct error *err)
{
	struct sender *sender = allocate(sizeof(*sender), err);

	if (!sender)
		return NULL;
	sender->config = *config;
	sender->hello = (struct hello){ .magic = MIGRATION_MAGIC, .version = MIGRATION_VERSION };
	sender->wanted_window = NO_WINDOW;
	for (enum role role = 0; role < ROLES; role++)
		channel_of(sender, role)->fd = -1;
	if (!greet(sender, offer, err))
		return sender;
	sender_close(sender, NULL);
	return NULL;
}

int sender_precopy(struct sender *sender, struct page_source *pages, struct error *err)
{
	sender->changing = true;
	if (read_from(sender, pages, err))
		return -1;
	return stream(sender, &sender->counters.precopied_pages, err) ? explain(sender, err) : 0;
}

static int send_stale(struct sender *sender, const struct page_set *changed, struct error *err)
{
	uint64_t *pairs = (void *)sender->lanes[ROLE_STREAM].gathered;
	size_t count = 0;

	for (uint64_t window = 0; changed && window < changed->window_count; window++) {
		uint64_t mask = page_set_get(changed, window);

		if (mask) {
			page_set_remove(&sender->sent, window, mask);
			sender->sent_pages -= mask_count(mask);
			sender->counters.stale_pages += mask_count(mask);
			pairs[count++] = window;
			pairs[count++] = mask;
		}
		if (count * sizeof(*pairs) < MAX_PAYLOAD_BYTES &&
		    window + 1 < changed->window_count)
			continue;
		if (channel_queue(
			    channel_of(sender, ROLE_STREAM),
			    (struct message){ MESSAGE_STALE, .size_bytes = count * sizeof(*pairs) },
			    pairs, err))
			return -1;
		count = 0;
	}
	return 0;
}

static int send_state(struct sender *sender, int fd, struct error *err)
{
	struct lane *lane = &sender->lanes[ROLE_STREAM];
	off_t total_bytes = lseek(fd, 0, SEEK_END);
	ssize_t size_bytes = 1;

	for (off_t offset = 0; size_bytes; offset += size_bytes) {
		size_bytes = pread(fd, lane->gathered, MAX_PAYLOAD_BYTES, offset);
		if (size_bytes < 0)
			return fail_errno(err, "cannot read the machine's state back");
		if (channel_queue(
			    &lane->channel,
			    (struct message){ MESSAGE_STATE, size_bytes, .window = total_bytes },
			    lane->gathered, err))
			return -1;
	}
	return channel_flush(&lane->channel, err);
}

int sender_stop(struct sender *sender, struct page_source *pages, const struct page_set *changed,
		int state_fd, struct error *err)
{
	uint64_t start_ns = monotonic_ns();
	struct message message;

	sender->changing = false;
	if (read_from(sender, pages, err))
		return -1;
	if (send_stale(sender, changed, err) || send_state(sender, state_fd, err))
		return explain(sender, err);
	/* To load the state is to touch memory. */
	if (serve_faults(sender, &message, err))
		return -1;
	sender->lull_ms = MIN(howmany(monotonic_ns() - start_ns, NS_PER_MS), MAX_LULL_MS);
	return message.type == MESSAGE_READY ? 0 : fail_protocol(err);
}

/* If this is lost, so is the connection, and it is said again on the next. */
void sender_hand_over(struct sender *sender, bool paused)
{
	struct error ignored;

	sender->paused = paused;
	set_limit(sender, -1);
	if (channel_send(channel_of(sender, ROLE_STREAM),
			 (struct message){ MESSAGE_GO, .window = paused }, NULL, &ignored))
		channel_cut(channel_of(sender, ROLE_URGENT));
}

static bool is_final(const struct error *err)
{
	return err->code == ECANCELED || err->code == EREMOTEIO || err->code == EPROTO ||
	       err->code == ENODATA;
}

/*
 * A guest that has just been let go does nothing but fault, and the stream would take the link and
 * the CPUs from that. The time that the stop took is our measure of how fast those are.
 */
static void give_faults_a_head_start(struct sender *sender)
{
	struct pollfd stop = { sender->config.stop_fd, POLLIN, 0 };
	unsigned int seen;

	do
		seen = sender->faults;
	while (seen < HEAD_START_FAULTS && !poll(&stop, 1, sender->lull_ms) &&
	       sender->faults != seen);
}

static void stream_to_the_end(void *argument)
{
	struct sender *sender = argument;
	struct pollfd word = { channel_of(sender, ROLE_URGENT)->fd, POLLRDHUP, 0 };

	give_faults_a_head_start(sender);
	sender->stream_result =
		stream(sender, &sender->counters.streamed_pages, &sender->stream_error);
	if (sender->stream_result) {
		poll(&word, 1, RETRY_MS);
		shutdown(word.fd, SHUT_RD);
	}
}

/* Only the destination's word, on the urgent connection, makes this a success. */
static int send_the_rest(struct sender *sender, struct error *err)
{
	struct message message;
	struct thread thread;
	int result;

	sender->urgent_result = 0;
	if (thread_start(&thread, "stream", stream_to_the_end, sender, err))
		return -1;
	result = serve_faults(sender, &message, err);
	if (!result && message.type != MESSAGE_DONE)
		result = fail_protocol(err);
	if (!result)
		channel_send(channel_of(sender, ROLE_URGENT),
			     (struct message){ .type = MESSAGE_BYE }, NULL, err);
	sender->urgent_result = result;
	channel_cut(channel_of(sender, ROLE_STREAM));
	thread_join(&thread);
	if (result && sender->stream_result && !is_final(err))
		*err = sender->stream_error;
	return result;
}

static int take_stock(struct sender *sender, struct error *err)
{
	struct channel *channel = channel_of(sender, ROLE_URGENT);
	struct message message;
	uint64_t window = 0;

	sender->sent_pages = 0;
	while (window < sender->sent.window_count) {
		if (channel_expect(channel, MESSAGE_HAVE, &message, err))
			return -1;
		if (message.window != window || !message.size_bytes ||
		    message.size_bytes % sizeof(uint64_t) ||
		    !range_fits(window, message.size_bytes / sizeof(uint64_t),
				sender->sent.window_count))
			return fail_protocol(err);
		for (size_t i = 0; i < message.size_bytes / sizeof(uint64_t); i++, window++) {
			sender->sent.masks[window] =
				((uint64_t *)channel->payload)[i] &
				window_mask(window, 0, sender->config.page_count);
			sender->sent_pages += mask_count(page_set_get(&sender->sent, window));
		}
	}
	return 0;
}

static int reconnect(struct sender *sender, struct error *err)
{
	const struct sender_config *config = &sender->config;
	uint64_t deadline_ns = monotonic_ns() + config->outage_limit_s * NS_PER_S;
	struct pollfd stop = { config->stop_fd, POLLIN, 0 };

	if (config->link_changed)
		config->link_changed(config->context, err);
	for (sender->hello.attempt++; connect_both(sender, err) || take_stock(sender, err);
	     sender->hello.attempt++) {
		if (is_final(err))
			return -1;
		if (poll(&stop, 1, RETRY_MS) > 0)
			return fail(err, ECANCELED, "the migration was cancelled");
		if (monotonic_ns() > deadline_ns)
			return fail(
				err, ETIMEDOUT,
				"the destination has been out of reach for %u seconds, which is the --outage-limit",
				config->outage_limit_s);
	}
	sender->counters.reconnections++;
	if (config->link_changed)
		config->link_changed(config->context, NULL);
	sender_hand_over(sender, sender->paused);
	return 0;
}

int sender_finish(struct sender *sender, struct error *err)
{
	while (send_the_rest(sender, err)) {
		if (is_final(err) || reconnect(sender, err))
			return -1;
	}
	return 0;
}

const struct sender_counters *sender_counters(const struct sender *sender)
{
	return &sender->counters;
}

void sender_close(struct sender *sender, const struct error *reason)
{
	if (!sender)
		return;
	for (struct lane *lane = sender->lanes; lane < sender->lanes + ROLES; lane++) {
		if (reason && reason->code != EREMOTEIO)
			channel_send_error(&lane->channel, reason);
		channel_close(&lane->channel);
		page_reader_close(lane->reader);
		sparse_free(lane->gathered, WINDOW_BYTES);
	}
	page_set_free(&sender->sent);
	free(sender);
}
