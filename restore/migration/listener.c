#include "restore/migration/listener.h"

#include <poll.h>
#include <string.h>
#include <sys/socket.h>

/* Reads the greeting of a connection that should have this role. */
static int check_hello(struct source_listener *listener, struct channel *channel, enum role role,
		       bool resuming, struct error *err)
{
	const struct hello *hello = (void *)channel->payload;
	struct message message;

	if (channel_expect(channel, MESSAGE_HELLO, &message, err))
		return -1;
	if (message.size_bytes < sizeof(*hello) ||
	    memcmp(hello->magic, MIGRATION_MAGIC, sizeof(hello->magic)) != 0 ||
	    hello->version != MIGRATION_VERSION || hello->role != role)
		return fail_protocol(err);
	if ((resuming || role) && (memcmp(hello->id, listener->hello.id, sizeof(hello->id)) != 0 ||
				   (role ? hello->attempt != listener->hello.attempt :
					   hello->attempt <= listener->hello.attempt)))
		return fail(
			err, EBUSY,
			"the destination is receiving another guest; give each its own address");
	channel->deadline_ns = 0;
	listener->hello = *hello;
	if (role && !resuming && hello->attempt) {
		error_set(err, ESRCH, "the destination was restarted, and no longer has the guest");
		channel_send_error(channel, err);
		return -1;
	}
	return 0;
}

static int accept_one(const struct source_listener *listener, uint64_t deadline_ns,
		      struct error *err)
{
	struct pollfd polled[] = { { listener->listen_fd, POLLIN, 0 },
				   { listener->stop_fd, POLLIN, 0 } };
	int fd = -1;

	while (fd < 0) {
		uint64_t now_ns = monotonic_ns();

		if (now_ns >= deadline_ns)
			return fail(
				err, ETIMEDOUT,
				"the source has been out of reach for %u seconds, which is the --outage-limit",
				listener->outage_limit_s);
		poll(polled, ARRAY_SIZE(polled),
		     howmany(MIN(deadline_ns - now_ns, NS_PER_S), NS_PER_MS));
		if (polled[1].revents)
			return fail(err, ECANCELED, "the migration was cancelled");
		fd = accept4(polled->fd, NULL, NULL, SOCK_CLOEXEC);
		if (fd < 0 && is_shortage(errno))
			poll(&polled[1], 1, SHORTAGE_REST_MS);
	}
	return fd;
}

/* Whoever has no business here is turned away, and learns nothing. */
int source_listener_accept(struct source_listener *listener, struct channel *channels,
			   bool resuming, uint64_t since_ns, struct error *err)
{
	uint64_t deadline_ns =
		resuming ? since_ns + listener->outage_limit_s * NS_PER_S : UINT64_MAX;

	for (enum role role = 0; role < ROLES;) {
		uint64_t soon_ns = monotonic_ns() + HANDSHAKE_LIMIT_MS * NS_PER_MS;
		int fd = accept_one(listener, role ? MIN(deadline_ns, soon_ns) : deadline_ns, err);

		if (fd < 0 && !role)
			return -1;
		if (fd >= 0 &&
		    !channel_open(&channels[role], fd, listener->stop_fd, listener->key, true,
				  err) &&
		    !check_hello(listener, &channels[role], role, resuming, err)) {
			role++;
			continue;
		}
		if (fd >= 0 && !resuming)
			listener->refused(listener->context, err);
		channel_close(&channels[ROLE_URGENT]);
		channel_close(&channels[ROLE_STREAM]);
		role = ROLE_STREAM;
	}
	return 0;
}
