#include "restore/server/acceptor.h"

#include <fcntl.h>
#include <sys/eventfd.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#define HANDSHAKE_LIMIT_S 10
#define PAUSE_NS	  (50 * NS_PER_MS)

static void dismiss(struct acceptor *acceptor, struct new_client *new_client)
{
	handshake_free(&new_client->handshake);
	*new_client = acceptor->new_clients[--acceptor->new_client_count];
}

/*
 * The protocol has no way to say no. A VMM that has sent a userfaultfd goes on to use its memory,
 * and would wait for ever or read zeros, so it is killed.
 */
static void refuse(struct acceptor *acceptor, struct new_client *new_client,
		   const struct error *why)
{
	const struct handshake *handshake = &new_client->handshake;
	bool depends_on_us = handshake->uffd.fd >= 0 || why->code == EMFILE;
	bool killed = depends_on_us && kill_client(new_client->pidfd);

	/* Connecting and leaving is how one finds out whether a socket is in use. */
	if (depends_on_us || handshake->stage != BEFORE_ARRAY || why->code != ECONNRESET)
		acceptor->config->hooks.log("%s client %d: %s",
					    killed	  ? "killing" :
					    depends_on_us ? "can neither serve nor kill" :
							    "refusing",
					    new_client->pid, why->message);
	close_if_open(handshake->uffd.fd);
	close_if_open(new_client->pidfd);
	close(new_client->socket);
	dismiss(acceptor, new_client);
}

/* The socket stays open for as long as the client is served, as newer Firecrackers keep theirs. */
static int admit(struct acceptor *acceptor, const struct new_client *new_client, struct error *err)
{
	const struct buffer *regions = &new_client->handshake.regions;
	struct table *table = acceptor->table;
	struct uffd uffd = new_client->handshake.uffd;
	struct space_state *state;
	int result;

	state = table_claim(table, uffd.fd, new_client->pid, new_client->pidfd, new_client->socket,
			    err);
	if (!state)
		return -1;
	result = space_state_init(state, &uffd, (const struct region *)regions->data,
				  regions->size_bytes / sizeof(struct region),
				  acceptor->config->source->page_count, err);
	table_unmap(table, state);
	if (result) {
		table_clear(table, uffd.fd);
		return -1;
	}
	table->shared->slots[uffd.fd].state = SLOT_WAITING;
	eventfd_write(table->worker_bell, 1);
	return 0;
}

/* Returns whether the new client is still waiting. */
static bool hear(struct acceptor *acceptor, struct new_client *new_client)
{
	struct error err;
	int result = handshake_receive(&new_client->handshake, new_client->socket, &err);

	if (result < 0 || (result && admit(acceptor, new_client, &err)))
		refuse(acceptor, new_client, &err);
	else if (result)
		dismiss(acceptor, new_client);
	return !result;
}

/* A new client needs three descriptors, and loses its userfaultfd if there is none for it. */
static bool has_descriptors_to_spare(const struct acceptor *acceptor)
{
	struct rlimit limit;
	int next = fcntl(acceptor->table->states_fd, F_DUPFD_CLOEXEC, 0);

	close_if_open(next);
	return next >= 0 && !getrlimit(RLIMIT_NOFILE, &limit) &&
	       next + acceptor->new_client_count + 16 < limit.rlim_cur;
}

void acceptor_accept(struct acceptor *acceptor)
{
	acceptor->backlog_empty = false;
	while (acceptor->new_client_count < MAX_NEW_CLIENTS) {
		struct new_client *new_client = &acceptor->new_clients[acceptor->new_client_count];
		struct ucred peer = { 0 };
		socklen_t size = sizeof(peer);

		errno = EMFILE;
		new_client->socket = has_descriptors_to_spare(acceptor) ?
					     accept4(acceptor->config->listen_fd, NULL, NULL,
						     SOCK_NONBLOCK | SOCK_CLOEXEC) :
					     -1;
		if (new_client->socket < 0) {
			acceptor->backlog_empty = errno == EAGAIN || errno == EINVAL;
			if (errno != EAGAIN)
				acceptor->paused_until_ns = monotonic_ns() + PAUSE_NS;
			return;
		}
		getsockopt(new_client->socket, SOL_SOCKET, SO_PEERCRED, &peer, &size);
		new_client->pid = peer.pid;
		new_client->pidfd = syscall(SYS_pidfd_open, peer.pid, 0);
		new_client->deadline_ns = monotonic_ns() + HANDSHAKE_LIMIT_S * NS_PER_S;
		handshake_init(&new_client->handshake);
		acceptor->new_client_count++;
		hear(acceptor, new_client);
	}
}

size_t acceptor_prepare_poll(const struct acceptor *acceptor, struct pollfd *entries,
			     int *timeout_ms)
{
	uint64_t now_ns = monotonic_ns();
	bool paused = now_ns < acceptor->paused_until_ns;
	uint64_t next_ns = paused ? acceptor->paused_until_ns : UINT64_MAX;
	bool open = !paused && acceptor->new_client_count < MAX_NEW_CLIENTS;

	entries[0] = (struct pollfd){ open ? acceptor->config->listen_fd : -1, POLLIN, 0 };
	for (size_t i = 0; i < acceptor->new_client_count; i++) {
		entries[1 + i] = (struct pollfd){ acceptor->new_clients[i].socket, POLLIN, 0 };
		next_ns = MIN(next_ns, MAX(acceptor->new_clients[i].deadline_ns, now_ns));
	}
	*timeout_ms = next_ns == UINT64_MAX ? -1 : (int)howmany(next_ns - now_ns, NS_PER_MS);
	return 1 + acceptor->new_client_count;
}

void acceptor_read_handshakes(struct acceptor *acceptor, const struct pollfd *entries)
{
	uint64_t now_ns = monotonic_ns();
	struct error err;

	/* From the back, because one that leaves is replaced by the last. */
	for (size_t i = acceptor->new_client_count; i--;) {
		bool late = now_ns >= acceptor->new_clients[i].deadline_ns;

		/* It may be we who were slow, so what it has sent is heard first. */
		if ((late || entries[1 + i].revents) && hear(acceptor, &acceptor->new_clients[i]) &&
		    late) {
			error_set(&err, ETIMEDOUT,
				  "it did not send its regions and a userfaultfd within %d seconds",
				  HANDSHAKE_LIMIT_S);
			refuse(acceptor, &acceptor->new_clients[i], &err);
		}
	}
	if (entries[0].revents)
		acceptor_accept(acceptor);
}

void acceptor_clear(struct acceptor *acceptor, const struct error *why)
{
	while (acceptor->new_client_count)
		refuse(acceptor, &acceptor->new_clients[0], why);
}
