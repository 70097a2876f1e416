/*
 * The page server: serves the userfaultfds that other VMMs send over a socket.
 *
 * It is two processes. The supervisor takes in clients, and the worker runs the pager. They share
 * one table of file descriptors, so every userfaultfd is held by both from the instant that it
 * exists, even one that the kernel makes for a forked client. They share the clients' client states
 * too. So if the worker is killed, the supervisor starts another, which carries on where it
 * stopped. If the supervisor is killed, the worker loads its clients and exits.
 */
#pragma once

#include "restore/pager/pager.h"

struct server_hooks {
	/* Something that an operator should know. Called in either process, on any thread. */
	void (*log)(const char *format, ...) __attribute__((format(printf, 1, 2)));
	/* The rest are called in the supervisor. */
	void (*stop_listening)(void *context);
	void (*client_ended)(void *context, struct space_state *state);
	/* After one or more have ended, and before the server returns. */
	void (*report)(void *context, uint64_t bytes_read, unsigned int restarts);
	void *context;
};

struct server_config {
	struct page_source *source;
	const struct hot_set *hot;
	bool in_memory; /* the source is a filled cache, so the server keeps none of its own */
	uint64_t cache_bytes;
	enum prefetch prefetch;
	bool record;
	int listen_fd; /* non-blocking; borrowed */
	struct server_hooks hooks;
};

/* Call this before the socket exists, so that from then on a signal cannot strand a client. */
void server_block_signals(void);

/*
 * Serves until SIGTERM, SIGINT or SIGHUP, and then until every client is loaded or gone. It must be
 * called by a process's only thread.
 */
int server_run(const struct server_config *config, struct error *err);
