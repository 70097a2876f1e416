/* Writes what follows the pages of a snapshot: its metadata and its footer. */
#pragma once

#include "snapshot-format/write/spec.h"

/* What has been written so far. */
struct body {
	uint64_t start_offset; /* of the header, in the output */
	struct buffer blocks;  /* of struct disk_block, in any order */
	uint64_t hot_bytes;
	struct disk_annex annexes[MAX_ANNEXES];

	bool is_sealed;
	struct buffer proofs;				  /* if so, a digest for each block */
	struct digest annex_digests[MAX_ANNEXES], digest; /* trailer_write() sets the last */
};

int trailer_write(struct output *output, const struct snapshot_spec *spec, struct body *body,
		  uint8_t id[SNAPSHOT_ID_BYTES], struct error *err);
