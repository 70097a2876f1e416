/* Writes a snapshot in one pass, so that it can go to a pipe. */
#pragma once

#include "snapshot-format/write/spec.h"

struct snapshot_totals {
	uint64_t data_pages;
	uint64_t bad_pages;
	uint64_t damaged_pages; /* those of the bad ones that were salvaged */
	uint64_t file_bytes;
	uint8_t id[SNAPSHOT_ID_BYTES];
	struct digest digest;
};

/* The same spec gives the same bytes, unless pages are urgent. The caller commits the output. */
int snapshot_write(struct output *output, const struct snapshot_spec *spec,
		   struct snapshot_totals *totals, struct error *err);

/* The same, from creating the output to committing it. */
int snapshot_write_file(const char *path, const struct snapshot_spec *spec,
			struct snapshot_totals *totals, struct error *err);
