/* The VM generation ID: 16 random bytes that change with each restore. */
#pragma once

#include <stdatomic.h>

#include "snapshot-format/base/util.h"

struct generation {
	uint8_t id[16];		/* fixed while the guest runs */
	atomic_uint bytes_read; /* a bit for each */
	atomic_bool watched;	/* the guest has a driver: it has read some ID whole */
};

int generation_init(struct generation *generation, struct error *err);
