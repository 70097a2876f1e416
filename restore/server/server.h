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

#include "restore/server/config.h"

/* Call this before the socket exists, so that from then on a signal cannot strand a client. */
void server_block_signals(void);

/*
 * Serves until SIGTERM, SIGINT or SIGHUP, and then until every client is loaded or gone. It must be
 * called by a process's only thread.
 */
int server_run(const struct server_config *config, struct error *err);
