/* The extended attributes of files. An ACL is one of those, in the form that Linux gives it. */
#pragma once

#include "vmm/build/image/libraries.h"
#include "vmm/build/image/tree.h"

/* For every entry, even one whose attributes do not count: a long ACL is slow to parse. */
int attributes_check_entry(const struct tree *tree, struct archive_entry *entry, struct error *err);

/* Each leaves out those that Linux would not let such a file have. */
int attributes_from_entry(struct tree *tree, struct inode *inode, struct archive_entry *entry,
			  struct error *err);
int attributes_from_host(struct tree *tree, struct inode *inode, const char *path,
			 struct error *err);

/* Lists all of a tree's for vmm/agent/attributes.c, since an initramfs has no place for them. */
int attributes_list(const struct tree *tree, struct buffer *list, struct error *err);
