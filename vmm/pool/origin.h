/* What the guests of a pool are made from. The pool prepares it, and their processes inherit it. */
#pragma once

#include "vmm/devices/disk/disk.h"
#include "vmm/pool/lessons.h"
#include "vmm/pool/options.h"

/* Starts as all zeros. */
struct pool_origin {
	struct snapshot *snapshot; /* NULL if each process must open it for itself */
	uint8_t ram_id[SNAPSHOT_ID_BYTES];
	struct lessons lessons;
	struct device_options devices;
	struct fingerprint disks[MAX_DISKS];
};

/*
 * Checks the snapshot, and fills its cache. Call pool_origin_close() afterwards, even if this
 * fails.
 */
int pool_origin_open(struct pool_origin *origin, const struct pool_options *options,
		     struct error *err);
void pool_origin_close(struct pool_origin *origin);

/* For a guest's process, once. The snapshot is then the caller's to close. */
struct snapshot *pool_origin_take(struct pool_origin *origin, const struct pool_options *options,
				  struct error *err);
