/* Where the contents of files go: a disk, or an initramfs. One file is open at a time. */
#pragma once

#include "vmm/build/image/tree.h"

struct sink {
	int (*begin)(struct sink *sink, const struct inode *inode, struct error *err);
	/* The pieces come in order, within the file's size. What is left out is zeros. */
	int (*write)(struct sink *sink, uint64_t offset, const void *data, size_t size_bytes,
		     struct error *err);
	int (*end)(struct sink *sink, struct error *err);
};

/* The contents that are in tar files come last, in the order that they have there. */
struct tar_contents {
	int (*copy)(struct tar_contents *contents, struct sink *sink, struct error *err);
};

static inline bool inode_is_in_tar(const struct inode *inode)
{
	return inode->size_bytes && !inode->bytes && !inode->host_path;
}

/* For any other inode. */
int sink_copy(struct sink *sink, const struct inode *inode, struct error *err);
