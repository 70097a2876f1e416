#include "restore/migration/channel.h"

#include <ctype.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "snapshot-format/base/checksum.h"

/* A link that is cut says nothing, so TCP has to notice. */
#define SILENCE_LIMIT_MS 8000

/* Less than this is gathered, to spare system calls. */
#define SMALL_BYTES (16 * KIB)

/* A page that is waiting in the socket cannot be overtaken, so keep few there. */
#define QUEUED_BYTES (256 * KIB)

static int patience_ms(const struct channel *channel)
{
	if (!channel->deadline_ns)
		return channel->limit_ms;
	return (channel->deadline_ns - MIN(monotonic_ns(), channel->deadline_ns)) / NS_PER_MS;
}

static int wait_for(const struct channel *channel, short events)
{
	struct pollfd polled[] = { { channel->fd, events, 0 }, { channel->stop_fd, POLLIN, 0 } };
	int ready = TEMP_FAILURE_RETRY(poll(polled, ARRAY_SIZE(polled), patience_ms(channel)));

	if (ready > 0 && polled[0].revents)
		return 0;
	errno = ready ? ECANCELED : ETIMEDOUT;
	return -1;
}

static ssize_t pull(void *context, void *data, size_t size_bytes)
{
	const struct channel *channel = context;
	ssize_t got;

	while ((got = recv(channel->fd, data, size_bytes, MSG_DONTWAIT)) < 0 && errno == EAGAIN &&
	       !wait_for(channel, POLLIN))
		continue;
	return got;
}

static ssize_t push(void *context, const void *data, size_t size_bytes)
{
	const struct channel *channel = context;
	ssize_t sent;

	while ((sent = send(channel->fd, data, size_bytes, MSG_DONTWAIT | MSG_NOSIGNAL)) < 0 &&
	       errno == EAGAIN && !wait_for(channel, POLLOUT))
		continue;
	return sent;
}

/* On a Unix socket these fail, and are not needed. */
static void tune(int fd)
{
	static const struct {
		int level, name, value;
	} options[] = {
		{ IPPROTO_TCP, TCP_NODELAY, 1 },
		{ IPPROTO_TCP, TCP_NOTSENT_LOWAT, QUEUED_BYTES },
		{ IPPROTO_TCP, TCP_USER_TIMEOUT, SILENCE_LIMIT_MS },
		{ IPPROTO_TCP, TCP_KEEPIDLE, 1 },
		{ IPPROTO_TCP, TCP_KEEPINTVL, 1 },
		{ SOL_SOCKET, SO_KEEPALIVE, 1 },
	};

	for (size_t i = 0; i < ARRAY_SIZE(options); i++)
		setsockopt(fd, options[i].level, options[i].name, &options[i].value, sizeof(int));
}

int channel_open(struct channel *channel, int fd, int stop_fd, const struct key *key, bool server,
		 struct error *err)
{
	*channel = (struct channel){ .fd = fd, .stop_fd = stop_fd, .limit_ms = HANDSHAKE_LIMIT_MS };
	channel->deadline_ns = server ? monotonic_ns() + HANDSHAKE_LIMIT_MS * NS_PER_MS : 0;
	tune(fd);
	channel->payload = sparse_allocate(MAX_PAYLOAD_BYTES + SMALL_BYTES, err);
	if (channel->payload && key)
		channel->tls =
			tls_start(&(struct tls_transport){ pull, push, channel }, key, server, err);
	if (!channel->payload || (key && !channel->tls)) {
		channel_close(channel);
		return -1;
	}
	channel->ahead = channel->payload + MAX_PAYLOAD_BYTES;
	return 0;
}

void channel_close(struct channel *channel)
{
	tls_free(channel->tls);
	buffer_free(&channel->unsent);
	sparse_free(channel->payload, MAX_PAYLOAD_BYTES + SMALL_BYTES);
	close_if_open(channel->fd);
	*channel = (struct channel){ .fd = -1 };
}

void channel_cut(const struct channel *channel)
{
	shutdown(channel->fd, SHUT_RDWR);
}

static int broken(ssize_t result, struct error *err)
{
	if (result && errno == ECANCELED)
		return fail(err, ECANCELED, "the migration was cancelled");
	return fail(err, result ? errno : ECONNRESET,
		    "the connection to the other side is lost (%s)",
		    result ? strerror(errno) : "it was closed");
}

static int write_all(struct channel *channel, const uint8_t *data, size_t size_bytes,
		     struct error *err)
{
	while (size_bytes) {
		ssize_t sent = channel->tls ? tls_send(channel->tls, data, size_bytes) :
					      push(channel, data, size_bytes);

		if (sent <= 0)
			return broken(sent, err);
		data += sent;
		size_bytes -= sent;
	}
	return 0;
}

int channel_flush(struct channel *channel, struct error *err)
{
	size_t size_bytes = channel->unsent.size_bytes;

	channel->unsent.size_bytes = 0;
	return write_all(channel, channel->unsent.data, size_bytes, err);
}

int channel_queue(struct channel *channel, struct message message, const void *payload,
		  struct error *err)
{
	bool small = channel->unsent.size_bytes + message.size_bytes < SMALL_BYTES;

	message.payload_checksum = checksum(payload, message.size_bytes);
	message.checksum = checksum(&message, offsetof(struct message, checksum));
	if (buffer_append(&channel->unsent, &message, sizeof(message), err))
		return -1;
	if (small)
		return message.size_bytes ?
			       buffer_append(&channel->unsent, payload, message.size_bytes, err) :
			       0;
	if (channel_flush(channel, err))
		return -1;
	return write_all(channel, payload, message.size_bytes, err);
}

int channel_send(struct channel *channel, struct message message, const void *payload,
		 struct error *err)
{
	if (channel_queue(channel, message, payload, err))
		return -1;
	return channel_flush(channel, err);
}

void channel_send_error(struct channel *channel, const struct error *reason)
{
	struct pollfd room = { channel->fd, POLLOUT, 0 };
	struct error ignored;

	if (poll(&room, 1, 0) > 0)
		channel_send(
			channel,
			(struct message){ MESSAGE_ERROR, .size_bytes = strlen(reason->message) },
			reason->message, &ignored);
}

static int read_all(struct channel *channel, uint8_t *data, size_t size_bytes, struct error *err)
{
	while (size_bytes) {
		size_t ready_bytes = MIN(channel->ahead_end - channel->ahead_start, size_bytes);
		bool directly = size_bytes >= SMALL_BYTES;
		uint8_t *to = directly ? data : channel->ahead;
		ssize_t got = ready_bytes;

		if (ready_bytes) {
			memcpy(data, channel->ahead + channel->ahead_start, ready_bytes);
			channel->ahead_start += ready_bytes;
		} else {
			got = channel->tls ?
				      tls_receive(channel->tls, to, MAX(size_bytes, SMALL_BYTES)) :
				      pull(channel, to, MAX(size_bytes, SMALL_BYTES));
			if (got <= 0)
				return broken(got, err);
			channel->ahead_start = 0;
			channel->ahead_end = directly ? 0 : got;
			got = directly ? got : 0;
		}
		data += got;
		size_bytes -= got;
	}
	return 0;
}

static int take_error(struct channel *channel, size_t size_bytes, struct error *err)
{
	for (size_t i = 0; i < size_bytes; i++)
		channel->payload[i] = iscntrl(channel->payload[i]) ? '?' : channel->payload[i];
	return fail(err, EREMOTEIO, "the other side says: %.*s", (int)size_bytes, channel->payload);
}

int channel_receive(struct channel *channel, struct message *message, struct error *err)
{
	if (read_all(channel, (uint8_t *)message, sizeof(*message), err))
		return -1;
	if (message->checksum != checksum(message, offsetof(struct message, checksum)))
		return fail(
			err, EBADMSG,
			"a message is garbled; check that the other side is thaw, and that both or neither have a --key");
	if (message->size_bytes > MAX_PAYLOAD_BYTES)
		return fail_protocol(err);
	if (read_all(channel, channel->payload, message->size_bytes, err))
		return -1;
	if (message->payload_checksum != checksum(channel->payload, message->size_bytes))
		return fail(err, EBADMSG, "a message was damaged on its way; check the network");
	return message->type == MESSAGE_ERROR ? take_error(channel, message->size_bytes, err) : 0;
}

int channel_expect(struct channel *channel, enum message_type type, struct message *message,
		   struct error *err)
{
	if (channel_receive(channel, message, err))
		return -1;
	return message->type == type ? 0 : fail_protocol(err);
}
