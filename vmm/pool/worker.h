/* The process of one guest of a pool. */
#pragma once

#include "vmm/pool/channel.h"
#include "vmm/pool/origin.h"

/* Serves what comes over a channel until that closes. Returns the exit status. */
int pool_worker_run(const struct pool_options *options, struct pool_origin *origin,
		    struct pool_channel channel);
