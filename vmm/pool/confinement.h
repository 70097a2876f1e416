/* What the process of a pool's guest may reach, beyond the limits of any VM. See docs/security.md.
 */
#pragma once

#include "vmm/pool/origin.h"

/*
 * Comes once the snapshot and the cache are open, and before any thread. Gives the devices the
 * files that they could not make afterwards.
 */
int worker_confine(const struct pool_origin *origin, struct device_options *devices,
		   struct error *err);
