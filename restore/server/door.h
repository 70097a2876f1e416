/* Takes in clients: accepts them, reads their handshakes, and puts them in the table. */
#pragma once

#include <poll.h>

#include "restore/server/handshake.h"
#include "restore/server/server.h"
#include "restore/server/table.h"

#define MAX_VISITORS 1024

struct visitor {
	int socket, pidfd;
	pid_t pid;
	uint64_t deadline_ns;
	struct handshake handshake;
};

/* Start with all zeros but for the first two. */
struct door {
	const struct server_config *config;
	struct table *table;
	uint64_t paused_until_ns; /* after running out of descriptors */
	bool backlog_empty;	  /* as of the last look */
	size_t visitor_count;
	struct visitor visitors[MAX_VISITORS];
};

#define DOOR_POLL_ENTRIES (MAX_VISITORS + 1)

/* Fills in what to wait for, and returns how many entries that is. */
size_t door_prepare(const struct door *door, struct pollfd *entries, int *timeout_ms);

/* Deals with what poll() found, and with visitors whose time is up. */
void door_attend(struct door *door, const struct pollfd *entries);

/* Accepts those that are waiting. */
void door_accept(struct door *door);

/* Refuses every visitor. */
void door_clear(struct door *door, const struct error *why);
