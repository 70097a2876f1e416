/* Stores a snapshot and its ancestors in a registry. */
#pragma once

#include "snapshot-format/read/snapshot.h"
#include "snapshot-format/storage/reference.h"

/* Some registries take no blob over 10 GB. */
#define DEFAULT_PART_BYTES (4 * GIB)

struct push_totals {
	uint64_t uploaded_bytes, skipped_bytes; /* the second were there already */
};

/* The snapshot must be pinned. Sets the manifest's digest in the reference. */
int snapshot_push(struct snapshot *snapshot, struct reference *reference, uint64_t part_bytes,
		  const struct progress *progress, struct push_totals *totals, struct error *err);
