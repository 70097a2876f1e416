/*
 * A pool's connections for HTTP and the metrics. An idle one is a descriptor and a few words. One
 * with a request under way also has an exchange, which only takes a guest when it has work for it.
 */
#pragma once

#include "vmm/pool/internal.h"

/* Beyond this, or what `ulimit -n` allows, each new one closes the one that has been idle longest.
 */
#define MAX_CONNECTIONS 10000U

struct front *front_create(struct pool *pool, unsigned int connection_limit, struct error *err);

/* Takes over fd. With no port, it is for the metrics. */
void front_accept(struct front *front, int fd, uint16_t guest_port);

/* The rest take NULL too. */

/* Closes each connection after its answer, or in a moment if it has no request. */
void front_stop(struct front *front);

unsigned int front_count_connections(const struct front *front);

/* Does now what the next turn of the loop would, for those whose requests have ended. */
void front_advance_woken(struct front *front);

/* A forked process may do this, and leaves the pool's own connections as they are. */
void front_destroy(struct front *front);
