#include "restore/server/door.h"

#include <fcntl.h>
#include <sys/eventfd.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#define HANDSHAKE_LIMIT_S 10
#define PAUSE_NS	  (50 * NS_PER_MS)

static void dismiss(struct door *door, struct visitor *visitor)
{
	handshake_free(&visitor->handshake);
	*visitor = door->visitors[--door->visitor_count];
}

/*
 * The protocol has no way to say no. A VMM that has sent a userfaultfd goes on to use its memory,
 * and would wait for ever or read zeros, so it is killed.
 */
static void refuse(struct door *door, struct visitor *visitor, const struct error *why)
{
	const struct handshake *handshake = &visitor->handshake;
	bool depends_on_us = handshake->uffd.fd >= 0 || why->code == EMFILE;
	bool killed = depends_on_us && kill_client(visitor->pidfd);

	/* Connecting and leaving is how one finds out whether a socket is in use. */
	if (depends_on_us || handshake->stage != BEFORE_ARRAY || why->code != ECONNRESET)
		door->config->hooks.log("%s client %d: %s",
					killed	      ? "killing" :
					depends_on_us ? "can neither serve nor kill" :
							"refusing",
					visitor->pid, why->message);
	close_if_open(handshake->uffd.fd);
	close_if_open(visitor->pidfd);
	close(visitor->socket);
	dismiss(door, visitor);
}

/* The socket stays open for as long as the client is served, as newer Firecrackers keep theirs. */
static int admit(struct door *door, const struct visitor *visitor, struct error *err)
{
	const struct buffer *regions = &visitor->handshake.regions;
	struct table *table = door->table;
	struct uffd uffd = visitor->handshake.uffd;
	struct ledger *ledger;
	int result;

	ledger = table_claim(table, uffd.fd, visitor->pid, visitor->pidfd, visitor->socket, err);
	if (!ledger)
		return -1;
	result = ledger_init(ledger, &uffd, (const struct region *)regions->data,
			     regions->size_bytes / sizeof(struct region),
			     door->config->source->page_count, err);
	table_unmap(table, ledger);
	if (result) {
		table_clear(table, uffd.fd);
		return -1;
	}
	table->shared->slots[uffd.fd].state = SLOT_WAITING;
	eventfd_write(table->worker_bell, 1);
	return 0;
}

/* Returns whether the visitor is still waiting. */
static bool hear(struct door *door, struct visitor *visitor)
{
	struct error err;
	int result = handshake_receive(&visitor->handshake, visitor->socket, &err);

	if (result < 0 || (result && admit(door, visitor, &err)))
		refuse(door, visitor, &err);
	else if (result)
		dismiss(door, visitor);
	return !result;
}

/* A visitor needs three descriptors, and its userfaultfd is lost if there is none when it comes. */
static bool has_descriptors_to_spare(const struct door *door)
{
	struct rlimit limit;
	int next = fcntl(door->table->ledgers_fd, F_DUPFD_CLOEXEC, 0);

	close_if_open(next);
	return next >= 0 && !getrlimit(RLIMIT_NOFILE, &limit) &&
	       next + door->visitor_count + 16 < limit.rlim_cur;
}

void door_accept(struct door *door)
{
	door->backlog_empty = false;
	while (door->visitor_count < MAX_VISITORS) {
		struct visitor *visitor = &door->visitors[door->visitor_count];
		struct ucred peer = { 0 };
		socklen_t size = sizeof(peer);

		errno = EMFILE;
		visitor->socket = has_descriptors_to_spare(door) ?
					  accept4(door->config->listen_fd, NULL, NULL,
						  SOCK_NONBLOCK | SOCK_CLOEXEC) :
					  -1;
		if (visitor->socket < 0) {
			door->backlog_empty = errno == EAGAIN || errno == EINVAL;
			if (errno != EAGAIN)
				door->paused_until_ns = monotonic_ns() + PAUSE_NS;
			return;
		}
		getsockopt(visitor->socket, SOL_SOCKET, SO_PEERCRED, &peer, &size);
		visitor->pid = peer.pid;
		visitor->pidfd = syscall(SYS_pidfd_open, peer.pid, 0);
		visitor->deadline_ns = monotonic_ns() + HANDSHAKE_LIMIT_S * NS_PER_S;
		handshake_init(&visitor->handshake);
		door->visitor_count++;
		hear(door, visitor);
	}
}

size_t door_prepare(const struct door *door, struct pollfd *entries, int *timeout_ms)
{
	uint64_t now_ns = monotonic_ns();
	bool paused = now_ns < door->paused_until_ns;
	uint64_t next_ns = paused ? door->paused_until_ns : UINT64_MAX;
	bool open = !paused && door->visitor_count < MAX_VISITORS;

	entries[0] = (struct pollfd){ open ? door->config->listen_fd : -1, POLLIN, 0 };
	for (size_t i = 0; i < door->visitor_count; i++) {
		entries[1 + i] = (struct pollfd){ door->visitors[i].socket, POLLIN, 0 };
		next_ns = MIN(next_ns, MAX(door->visitors[i].deadline_ns, now_ns));
	}
	*timeout_ms = next_ns == UINT64_MAX ? -1 : (int)howmany(next_ns - now_ns, NS_PER_MS);
	return 1 + door->visitor_count;
}

void door_attend(struct door *door, const struct pollfd *entries)
{
	uint64_t now_ns = monotonic_ns();
	struct error err;

	/* From the back, because one that leaves is replaced by the last. */
	for (size_t i = door->visitor_count; i--;) {
		bool late = now_ns >= door->visitors[i].deadline_ns;

		/* It may be we who were slow, so what it has sent is heard first. */
		if ((late || entries[1 + i].revents) && hear(door, &door->visitors[i]) && late) {
			error_set(&err, ETIMEDOUT,
				  "it did not send its regions and a userfaultfd within %d seconds",
				  HANDSHAKE_LIMIT_S);
			refuse(door, &door->visitors[i], &err);
		}
	}
	if (entries[0].revents)
		door_accept(door);
}

void door_clear(struct door *door, const struct error *why)
{
	while (door->visitor_count)
		refuse(door, &door->visitors[0], why);
}
