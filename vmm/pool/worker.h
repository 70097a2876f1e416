/* The process of one guest in a pool. */
#pragma once

#include "vmm/pool/channel.h"
#include "vmm/pool/origin.h"

/* The last two are of a reload, and tell the pool why if they cannot start. */
enum worker_role {
	WORKER_SERVES,
	WORKER_IS_ON_TRIAL,
	WORKER_SCOUTS, /* it also checks that the guest listens on each port of --http */
};

/* Takes over the origin, and returns the exit status. */
int pool_worker_run(struct pool_origin *origin, struct pool_channel channel, enum worker_role role);
