/* Tells a root file system from what is often given in its place. */
#pragma once

#include "vmm/build/image/layer.h"

/* Returns the folder that has the manifest, if the files are those of a saved image. */
const struct node *root_find_saved_image(const struct tree *tree);

/* For files that are not: fails with the remedy unless they may be a root file system. */
int root_check(const struct tree *tree, struct error *err);

/* `tar` has the contents of those that are in a tar file. */
int root_check_architecture(const struct tree *tree, const struct layer *tar, struct error *err);
