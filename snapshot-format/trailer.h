/* Writes what follows the blocks of a snapshot: the metadata and the footer. */
#pragma once

#include "snapshot-format/writer.h"

/* `blocks` is an array of struct disk_block in any order, and gets sorted. */
int trailer_write(struct output *output, const struct snapshot_spec *spec, struct buffer *blocks,
		  uint64_t hot_bytes, struct error *err);
