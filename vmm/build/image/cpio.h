/* Writes a tree as an initramfs. */
#pragma once

#include "snapshot-format/storage/output.h"
#include "vmm/build/image/sink.h"

/*
 * The tree has been numbered. Its folders come first, then the files that are in the folder of
 * `mark`, and that one after all the rest. `contents` may be NULL.
 */
int cpio_write(struct output *output, const struct tree *tree, const struct node *mark,
	       struct tar_contents *contents, struct error *err);
