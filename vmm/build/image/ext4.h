/* Writes a tree as an ext4 file system, in time that follows the number and size of its files. */
#pragma once

#include "vmm/build/image/sink.h"

#define EXT4_BLOCK_BYTES 4096
#define MIN_EXT4_BYTES	 MIB
#define MAX_EXT4_BYTES	 (4096 * GIB) /* as for any disk that a snapshot holds */

struct ext4_spec {
	int fd; /* of an empty file */
	const char *name;
	uint64_t size_bytes;
	uint32_t inode_count;  /* from tree_number() */
	bool survives_crashes; /* it has a journal, and keeps some room for root */
};

/* How many blocks the files of a tree take, which has been numbered. */
uint64_t ext4_count_blocks(const struct tree *tree, bool with_holes);

/* Leaves it to the caller to sync the file. */
int ext4_write(const struct ext4_spec *spec, const struct tree *tree, struct tar_contents *contents,
	       struct error *err);
