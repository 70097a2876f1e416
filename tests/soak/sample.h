/* The snapshot of a real guest that these programs are given, and the RAM that it holds. */
#pragma once

#include "tests/unit/support.h"

struct sample {
	char path[PATH_MAX];
	struct image *image;
	struct buffer blocks; /* of struct disk_block: those that store bytes */
};

extern struct sample sample;

/* Reads the snapshot that argv[1] names. */
void sample_load(int argc, char **argv);
void sample_free(void);

const struct disk_block *random_block(uint64_t *seed);

/* The block that a byte of the file is in, or NULL. */
const struct disk_block *block_at(uint64_t file_offset);
