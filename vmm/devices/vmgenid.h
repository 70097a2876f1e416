/* The VM generation ID: 16 random bytes that change with each restore and rewind. */
#pragma once

#include <stdatomic.h>

#include "snapshot-format/base/util.h"

struct vmgenid {
	uint8_t id[16];		/* fixed while the guest runs */
	atomic_uint bytes_read; /* a bit for each */
	atomic_bool watched;	/* the guest has a driver: it has read some ID whole */
};

/* To be given to free(). */
struct vmgenid *vmgenid_create(struct error *err);
