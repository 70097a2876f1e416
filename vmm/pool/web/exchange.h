/* The requests of one connection, each with its answer, for as long as one follows another. */
#pragma once

#include "vmm/pool/web/client.h"

enum step {
	STEP_WAITS,
	STEP_MOVED,
	/* After these, the exchange is to be destroyed. */
	STEP_IDLE,
	STEP_CLOSE,
	STEP_CUT, /* the client must see a reset */
};

struct exchange;

/* For a client that has sent something. Returns NULL if there is no memory. */
struct exchange *exchange_create(struct pool *pool, struct client *client);

/* The exchange may be NULL. It logs nothing, so a forked process may do this. */
void exchange_destroy(struct exchange *exchange);

enum step exchange_step(struct exchange *exchange);

/* Acts on a deadline that has passed. A step must follow. */
void exchange_expire(struct exchange *exchange);

/* Whether it has a guest, or a place in the queue. */
bool exchange_is_with_pool(const struct exchange *exchange);
