/* Writes what follows the pages of a snapshot: its metadata and its footer. */
#pragma once

#include "snapshot-format/write/spec.h"

/* What has been written so far. */
struct body {
	uint64_t start_offset; /* of the header, in the output */
	struct buffer blocks;  /* of struct disk_block, in any order */
	uint64_t hot_bytes;
	struct disk_annex annexes[MAX_ANNEXES];
};

int trailer_write(struct output *output, const struct snapshot_spec *spec, struct body *body,
		  uint8_t id[SNAPSHOT_ID_BYTES], struct error *err);
