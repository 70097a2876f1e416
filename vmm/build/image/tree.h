/*
 * A file system in memory, with all but the contents of its files. An image's names never reach the
 * host's file system, so none of them can lead anywhere but to a place in here.
 */
#pragma once

#include <sys/queue.h>
#include <sys/stat.h>

#include "snapshot-format/base/util.h"

#define MAX_TREE_NAMES 4000000
#define MAX_TREE_BYTES GIB	    /* of memory, for names, links and attributes */
#define MAX_DATA_BYTES (256 * GIB)  /* in all files together, less their holes */
#define MAX_FILE_BYTES (4096 * GIB) /* with them */

struct attribute {
	struct attribute *next;
	const char *name;
	size_t size_bytes;
	uint8_t value[];
};

struct inode {
	uint32_t mode, uid, gid;
	uint32_t major, minor;
	int64_t mtime_s;
	uint64_t size_bytes, data_bytes; /* the second leaves out the holes */
	struct attribute *attributes;

	/* Its contents are at the first of these that it has: in memory, on the host, or in a tar.
	 */
	const char *bytes; /* for a symbolic link, its target */
	const char *host_path;
	uint64_t tar_offset;

	/* From tree_number(). The root is 0, and one that has no name any more has no links. */
	uint32_t number, link_count;
	struct node *names;
};

struct node {
	struct node *parent; /* NULL for the root */
	struct inode *inode;
	TAILQ_HEAD(, node) children;
	TAILQ_ENTRY(node) siblings;
	struct node *next_in_bucket, *next_name;
	uint16_t layer, listed_layer, purged_layer; /* for layer.c */
	uint16_t path_bytes; /* with a slash or a NUL after it; 0 for the root */
	const char *name;
};

struct tree {
	const char *source; /* for messages */
	struct node *root;
	uint64_t name_count, data_bytes, used_bytes; /* with what has been removed since */

	struct node **buckets;
	uint64_t bucket_count, seed;
	struct chunk *chunk;
};

/* Call tree_free() afterwards, even if this fails. */
int tree_init(struct tree *tree, const char *source, struct error *err);
void tree_free(struct tree *tree);

/* Zeroed memory that lasts as long as the tree. The second copies bytes, and adds a NUL. */
void *tree_allocate(struct tree *tree, size_t size_bytes, struct error *err);
char *tree_copy(struct tree *tree, const void *bytes, size_t size_bytes, struct error *err);

/* A copy of `facts`, if those are within the limits. */
struct inode *tree_make_inode(struct tree *tree, const struct inode *facts, struct error *err);

/* The folder may be NULL, or no folder. No link is followed. */
struct node *tree_find(const struct tree *tree, const struct node *folder, const char *name);
struct node *tree_find_folder(const struct tree *tree, const struct node *folder, const char *name);

/* Each replaces whatever has that name. `inode` may be NULL after a failure, which is passed on. */
struct node *tree_link(struct tree *tree, struct node *folder, const char *name,
		       struct inode *inode, struct error *err);
struct node *tree_make_folder(struct tree *tree, struct node *folder, const char *name,
			      struct error *err);

/* Within its folder. It borrows the name. */
int tree_rename(struct tree *tree, struct node *node, const char *name, struct error *err);

/* Takes it out of its folder, with all that is below it. It may be NULL. */
void tree_remove(struct tree *tree, struct node *node);

/* The one after it in a walk of `top`, in which a folder comes before its files. */
struct node *tree_next(const struct node *top, const struct node *node);

#define for_each_node(each, top) \
	for (struct node *each = (top); each; each = tree_next(top, each)) /* NOLINT */

/* Once, when it is complete. Returns the number of inodes. */
uint32_t tree_number(struct tree *tree);

/* From the root, which is ".", with no slash in front. */
const char *node_path(const struct node *node, char path[PATH_MAX]);

static inline bool node_is_folder(const struct node *node)
{
	return node && S_ISDIR(node->inode->mode);
}

/* An image's text, made fit for a message. */
struct shown {
	char text[200];
};

struct shown show(const char *text);
