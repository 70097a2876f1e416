/*
 * A thread for each connection installs the pages that come on it. The pager's own threads only ask
 * for those that faults need, and wait, since a page may be on its way already.
 */
#include "restore/migration/receiver.h"

#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "restore/migration/listener.h"

/* Longer state has disks' writes in it, and is kept in a file and not in memory. */
#define SMALL_STATE_BYTES (4 * MIB)

struct receiver {
	/* Fixed, or safe for any thread in themselves. */
	struct page_source pages;
	struct receiver_config config;
	struct pager_client *client;
	struct page_set received;
	_Atomic uint64_t received_pages;

	/* The leading thread's: first the caller, and after the switch `leader`. */
	struct thread leader, urgent;
	bool go, paused, announced;
	struct source_listener listener;
	struct channel channels[ROLES]; /* the urgent one is sent on under the lock */

	/* The urgent thread's, until it is joined. */
	bool farewell;
	struct error urgent_error;

	pthread_mutex_t lock;
	pthread_cond_t changed;
	uint64_t epoch; /* of the connections, from 1; 0 while there are none */
	bool impatient, ended;
};

static struct receiver *to_receiver(struct page_source *source)
{
	return container_of(source, struct receiver, pages);
}

/* With the lock. A failure shows where the channel is being read. */
static void tell(struct receiver *receiver, struct message message)
{
	struct error ignored;

	if (receiver->epoch &&
	    channel_send(&receiver->channels[ROLE_URGENT], message, NULL, &ignored))
		channel_cut(&receiver->channels[ROLE_URGENT]);
}

static int read_window(struct page_reader *reader, uint64_t window, uint64_t want,
		       struct window_pages *pages, struct error *err)
{
	struct receiver *receiver = to_receiver(reader->source);
	uint64_t asked_in = 0, missing;

	pthread_mutex_lock(&receiver->lock);
	while ((missing = want & ~page_set_get(&receiver->received, window)) && !receiver->ended &&
	       (receiver->epoch || !receiver->impatient)) {
		if (asked_in != receiver->epoch)
			tell(receiver,
			     (struct message){ MESSAGE_WANT, .window = window, .pages = missing });
		asked_in = receiver->epoch;
		pthread_cond_wait(&receiver->changed, &receiver->lock);
	}
	pthread_mutex_unlock(&receiver->lock);
	return missing ? fail(err, ENODATA, "the connection to the source is lost") : 0;
}

static void destroy(struct page_source *source)
{
	page_set_free(&to_receiver(source)->received);
	free(to_receiver(source));
}

static const struct page_source_ops receiver_ops = {
	.reader_bytes = sizeof(struct page_reader),
	.read = read_window,
	.destroy = destroy,
};

static bool is_complete(const struct receiver *receiver)
{
	return receiver->received_pages == receiver->pages.page_count;
}

static int take_pages(struct receiver *receiver, enum role role, const struct message *message,
		      struct error *err)
{
	struct window_pages pages = { .data = message->data, .bad = message->bad };
	const uint8_t *next = receiver->channels[role].payload;
	uint64_t window = message->window;

	if (message->type != MESSAGE_PAGES || window >= receiver->received.window_count ||
	    message->pages & (~window_mask(window, 0, receiver->pages.page_count) |
			      page_set_get(&receiver->received, window)) ||
	    (pages.data | pages.bad) & ~message->pages || pages.data & pages.bad ||
	    message->size_bytes != mask_count(pages.data) * PAGE_BYTES)
		return fail_protocol(err);
	for_each_bit(i, pages.data) {
		pages.bytes[i] = next;
		next += PAGE_BYTES;
	}
	if (pager_offer(receiver->client, window, message->pages, role == ROLE_URGENT, &pages,
			err)) {
		err->code = EIO;
		return -1;
	}
	receiver->pages.bytes_read += message->size_bytes;
	pthread_mutex_lock(&receiver->lock);
	receiver->received_pages +=
		mask_count(page_set_add(&receiver->received, window, message->pages));
	if (receiver->go && is_complete(receiver))
		tell(receiver, (struct message){ .type = MESSAGE_DONE });
	pthread_mutex_unlock(&receiver->lock);
	pthread_cond_broadcast(&receiver->changed);
	return 0;
}

static void set_epoch(struct receiver *receiver, uint64_t epoch)
{
	pthread_mutex_lock(&receiver->lock);
	receiver->epoch = epoch;
	pthread_mutex_unlock(&receiver->lock);
	pthread_cond_broadcast(&receiver->changed);
}

static void take_urgent(void *argument)
{
	struct receiver *receiver = argument;
	struct error *err = &receiver->urgent_error;
	struct message message;

	while (!channel_receive(&receiver->channels[ROLE_URGENT], &message, err)) {
		receiver->farewell = message.type == MESSAGE_BYE;
		if (receiver->farewell || take_pages(receiver, ROLE_URGENT, &message, err))
			break;
	}
	channel_cut(&receiver->channels[ROLE_URGENT]);
	channel_cut(&receiver->channels[ROLE_STREAM]);
	set_epoch(receiver, 0);
}

static int start_urgent(struct receiver *receiver, struct error *err)
{
	for (enum role role = 0; role < ROLES; role++)
		receiver->channels[role].limit_ms = -1;
	set_epoch(receiver, receiver->listener.hello.attempt + 1);
	return thread_start(&receiver->urgent, "urgent", take_urgent, receiver, err);
}

/* What has come on the urgent connection is still read, in case it is the source's last word. */
static void disconnect(struct receiver *receiver)
{
	channel_cut(&receiver->channels[ROLE_URGENT]);
	thread_join(&receiver->urgent);
	set_epoch(receiver, 0);
	for (enum role role = 0; role < ROLES; role++)
		channel_close(&receiver->channels[role]);
}

static int take_offer(struct receiver *receiver, struct buffer *offer, struct error *err)
{
	struct channel *channel = &receiver->channels[ROLE_STREAM];
	struct message message;

	if (source_listener_accept(&receiver->listener, receiver->channels, false, 0, err) ||
	    channel_expect(channel, MESSAGE_OFFER, &message, err))
		return -1;
	if (!message.window || message.window > MAX_PAGES || !message.size_bytes)
		return fail_protocol(err);
	receiver->pages.page_count = message.window;
	if (page_set_init(&receiver->received, message.window, err))
		return -1;
	return buffer_append(offer, channel->payload, message.size_bytes, err);
}

struct receiver *receiver_open(const struct receiver_config *config, struct buffer *offer,
			       struct error *err)
{
	struct receiver *receiver = allocate(sizeof(*receiver), err);

	if (!receiver)
		return NULL;
	page_source_init(&receiver->pages, &receiver_ops, "the source", 0);
	receiver->config = *config;
	receiver->listener = (struct source_listener){
		.listen_fd = config->listen_fd,
		.key = config->key,
		.outage_limit_s = config->outage_limit_s,
		.refused = config->refused,
		.context = config->context,
	};
	receiver->channels[ROLE_STREAM].fd = receiver->channels[ROLE_URGENT].fd = -1;
	pthread_mutex_init(&receiver->lock, NULL);
	pthread_cond_init(&receiver->changed, NULL);
	receiver->impatient = true; /* until the switch, the source can simply keep the guest */
	receiver->listener.stop_fd = eventfd(0, EFD_CLOEXEC);
	if (!(receiver->listener.stop_fd < 0 ? fail_errno(err, "cannot create an eventfd") :
					       take_offer(receiver, offer, err)))
		return receiver;
	receiver_close(receiver, err);
	return NULL;
}

struct page_source *receiver_pages(struct receiver *receiver)
{
	return &receiver->pages;
}

static int take_stale(struct receiver *receiver, const struct message *message, struct error *err)
{
	const uint64_t *pairs = (void *)receiver->channels[ROLE_STREAM].payload;
	uint64_t first_page = 0, end_page = 0;

	for (size_t i = 0; i + 1 < message->size_bytes / sizeof(*pairs); i += 2) {
		if (pairs[i] >= receiver->received.window_count ||
		    pairs[i + 1] & ~page_set_get(&receiver->received, pairs[i]))
			return fail_protocol(err);
		page_set_remove(&receiver->received, pairs[i], pairs[i + 1]);
		receiver->received_pages -= mask_count(pairs[i + 1]);
		for_each_run(run, pairs[i + 1]) {
			uint64_t page = pairs[i] * WINDOW_PAGES + mask_first(run);

			if (page != end_page) {
				if (pager_forget(receiver->client, first_page, end_page, err))
					return -1;
				first_page = page;
			}
			end_page = page + mask_count(run);
		}
	}
	return pager_forget(receiver->client, first_page, end_page, err);
}

static int take_state_piece(struct receiver *receiver, const struct message *message, int *fd,
			    uint64_t *size_bytes, struct error *err)
{
	if (message->window > MAX_STATE_BYTES)
		return fail(
			err, EFBIG,
			"the machine's state is over 64 GiB, with the writes to its disks; move it as a snapshot");
	if (*fd < 0)
		*fd = scratch_file(message->window > SMALL_STATE_BYTES, err);
	if (*fd < 0)
		return -1;
	if (!range_fits(*size_bytes, message->size_bytes, message->window))
		return fail_protocol(err);
	if (!write_all_at(*fd, receiver->channels[ROLE_STREAM].payload, message->size_bytes,
			  *size_bytes))
		return fail_errno(err, "cannot keep the machine's state");
	*size_bytes += message->size_bytes;
	return 0;
}

int receiver_take_state(struct receiver *receiver, struct pager_client *client, struct error *err)
{
	struct channel *channel = &receiver->channels[ROLE_STREAM];
	struct message message = { .type = MESSAGE_ACCEPT };
	int result = channel_send(&receiver->channels[ROLE_URGENT], message, NULL, err), fd = -1;
	uint64_t size_bytes = 0, total_bytes = 0;

	receiver->client = client;
	channel->limit_ms = -1;
	while (!result && (message.type != MESSAGE_STATE || message.size_bytes) &&
	       !(result = channel_receive(channel, &message, err))) {
		if (message.type == MESSAGE_STATE) {
			message.window = total_bytes = total_bytes ?: message.window;
			result = take_state_piece(receiver, &message, &fd, &size_bytes, err);
		} else if (message.type == MESSAGE_STALE) {
			result = take_stale(receiver, &message, err);
		} else {
			result = take_pages(receiver, ROLE_STREAM, &message, err);
		}
	}
	if (!result && !start_urgent(receiver, err))
		return fd;
	close_if_open(fd);
	return -1;
}

static int send_stock(struct receiver *receiver, struct error *err)
{
	const struct page_set *received = &receiver->received;

	for (uint64_t window = 0, count; window < received->window_count; window += count) {
		count = MIN(received->window_count - window, MAX_PAYLOAD_BYTES / sizeof(uint64_t));
		if (channel_send(&receiver->channels[ROLE_URGENT],
				 (struct message){ MESSAGE_HAVE, count * sizeof(uint64_t),
						   .window = window },
				 (const void *)(received->masks + window), err))
			return -1;
	}
	return 0;
}

static bool is_final(const struct error *err)
{
	return err->code == ECANCELED || err->code == EREMOTEIO || err->code == EPROTO ||
	       err->code == EIO;
}

static void announce_if_complete(struct receiver *receiver)
{
	if (receiver->announced || !receiver->go || !is_complete(receiver))
		return;
	receiver->announced = true;
	receiver->config.finished(receiver->config.context, NULL);
}

/* After a failure of the stream. Returns 1 if that was just the source taking its leave. */
static int recover(struct receiver *receiver, struct error *err)
{
	const struct receiver_config *config = &receiver->config;
	uint64_t lost_ns = monotonic_ns();

	disconnect(receiver);
	announce_if_complete(receiver);
	if (receiver->farewell && receiver->announced)
		return 1;
	if (!is_final(err) && is_final(&receiver->urgent_error))
		*err = receiver->urgent_error;
	if (is_final(err))
		return -1;
	if (!receiver->announced)
		config->link_changed(config->context, err);
	do {
		disconnect(receiver);
		if (source_listener_accept(&receiver->listener, receiver->channels, true, lost_ns,
					   err))
			return -1;
	} while (send_stock(receiver, err));
	if (!receiver->announced)
		config->link_changed(config->context, NULL);
	return start_urgent(receiver, err);
}

/* Takes one message of the stream, or gets over the lack of it. Returns as recover() does. */
static int advance(struct receiver *receiver, struct error *err)
{
	struct message message;

	if (channel_receive(&receiver->channels[ROLE_STREAM], &message, err))
		return recover(receiver, err);
	if (message.type != MESSAGE_GO)
		return take_pages(receiver, ROLE_STREAM, &message, err);
	pthread_mutex_lock(&receiver->lock);
	receiver->go = true;
	receiver->paused = message.window;
	if (is_complete(receiver))
		tell(receiver, (struct message){ .type = MESSAGE_DONE });
	pthread_mutex_unlock(&receiver->lock);
	return 0;
}

/* With all the pages here we stay a while, in case the source has not heard. */
static void lead(void *argument)
{
	struct receiver *receiver = argument;
	const struct receiver_config *config = &receiver->config;
	struct error err;
	int result;

	do
		announce_if_complete(receiver);
	while (!(result = advance(receiver, &err)));
	announce_if_complete(receiver);
	if (result < 0 && !receiver->announced && err.code != ECANCELED)
		config->finished(config->context, &err);
}

int receiver_take_over(struct receiver *receiver, bool *paused, struct error *err)
{
	pthread_mutex_lock(&receiver->lock);
	receiver->impatient = false;
	tell(receiver, (struct message){ .type = MESSAGE_READY });
	pthread_mutex_unlock(&receiver->lock);
	while (!receiver->go) {
		if (advance(receiver, err))
			return -1;
	}
	*paused = receiver->paused;
	return thread_start(&receiver->leader, "receive", lead, receiver, err);
}

void receiver_lose_patience(struct receiver *receiver)
{
	pthread_mutex_lock(&receiver->lock);
	receiver->impatient = true;
	pthread_mutex_unlock(&receiver->lock);
	pthread_cond_broadcast(&receiver->changed);
}

void receiver_close(struct receiver *receiver, const struct error *reason)
{
	if (!receiver)
		return;
	pthread_mutex_lock(&receiver->lock);
	if (reason && reason->code != EREMOTEIO && !receiver->leader.started)
		channel_send_error(&receiver->channels[ROLE_URGENT], reason);
	else if (!reason && !is_complete(receiver))
		tell(receiver, (struct message){ .type = MESSAGE_DONE });
	receiver->ended = true;
	pthread_mutex_unlock(&receiver->lock);
	pthread_cond_broadcast(&receiver->changed);
	eventfd_write(receiver->listener.stop_fd, 1);
	thread_join(&receiver->leader);
	disconnect(receiver);
	close_if_open(receiver->listener.stop_fd);
	page_source_put(&receiver->pages);
}
