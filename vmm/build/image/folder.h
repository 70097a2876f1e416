/* Takes files of the host into a tree. Their contents are read later. */
#pragma once

#include "vmm/build/image/tree.h"

/*
 * Adds all that is in a folder of the host, on its own file system, to a folder of the tree. The
 * caller's files become root's, and sockets are left out.
 */
int folder_read(struct tree *tree, struct node *into, const char *path, struct error *err);

/* The same for files of thaw's own, which are root's and for all to read, with no attributes. */
int folder_read_ours(struct tree *tree, struct node *into, const char *path, struct error *err);
struct inode *folder_our_file(struct tree *tree, const char *path, struct error *err);
