/* Takes in clients: accepts them, reads their handshakes, and puts them in the table. */
#pragma once

#include <poll.h>

#include "restore/server/config.h"
#include "restore/server/handshake.h"
#include "restore/server/table.h"

#define MAX_NEW_CLIENTS 1024

struct new_client {
	int socket, pidfd;
	pid_t pid;
	uint64_t deadline_ns;
	struct handshake handshake;
};

/* Start with all zeros but for the first two. */
struct acceptor {
	const struct server_config *config;
	struct table *table;
	uint64_t paused_until_ns; /* after running out of descriptors */
	bool backlog_empty;	  /* as of the last look */
	size_t new_client_count;
	struct new_client new_clients[MAX_NEW_CLIENTS];
};

#define ACCEPTOR_POLL_ENTRIES (MAX_NEW_CLIENTS + 1)

/* Fills in what to wait for, and returns how many entries that is. */
size_t acceptor_prepare_poll(const struct acceptor *acceptor, struct pollfd *entries,
			     int *timeout_ms);

/* Deals with what poll() found, and with new clients whose time is up. */
void acceptor_read_handshakes(struct acceptor *acceptor, const struct pollfd *entries);

/* Accepts those that are waiting. */
void acceptor_accept(struct acceptor *acceptor);

/* Refuses every new client. */
void acceptor_clear(struct acceptor *acceptor, const struct error *why);
