/*
 * A tar file is read twice. The first time gives a tree its names, and shows how large a disk must
 * be. The second copies the contents of just those files that no later layer has removed.
 */
#pragma once

#include "vmm/build/image/sink.h"
#include "vmm/build/image/stream.h"

#define MAX_LAYERS 512

/* The caller sets the first two. */
struct layer {
	struct tar tar;
	uint16_t number; /* from 1; 0 for a tar file that is no layer, and so has no whiteouts */

	struct buffer files; /* those that have contents */
};

int layer_apply(struct layer *layer, struct tree *tree, struct error *err);

/* Copies one file, or if that is NULL, all that tree_number() has found a name for. */
int layer_copy(const struct layer *layer, const struct inode *only, struct sink *sink,
	       struct error *err);
