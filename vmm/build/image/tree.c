#include "vmm/build/image/tree.h"

#include <inttypes.h>
#include <stdalign.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#define CHUNK_BYTES   (256 * KIB)
#define FIRST_BUCKETS 256

struct chunk {
	struct chunk *previous;
	size_t used_bytes, room_bytes;
	alignas(uint64_t) uint8_t bytes[];
};

struct shown show(const char *text)
{
	struct shown shown = { "" };

	for (size_t i = 0; text && text[i] && i + 1 < sizeof(shown.text); i++)
		shown.text[i] = (char)(text[i] >= ' ' && text[i] <= '~' ? text[i] : '?');
	return shown;
}

void *tree_allocate(struct tree *tree, size_t size_bytes, struct error *err)
{
	struct chunk *chunk = tree->chunk;

	size_bytes = align_up(size_bytes, alignof(uint64_t));
	if (!chunk || size_bytes > chunk->room_bytes - chunk->used_bytes) {
		size_t room_bytes = MAX(size_bytes, CHUNK_BYTES);

		tree->used_bytes += room_bytes;
		if (tree->used_bytes > MAX_TREE_BYTES) {
			error_set(
				err, EFBIG,
				"the names and attributes in %s take over 1 GiB of memory; leave some files out",
				tree->source);
			return NULL;
		}
		chunk = allocate(sizeof(*chunk) + room_bytes, err);
		if (!chunk)
			return NULL;
		*chunk = (struct chunk){ tree->chunk, .room_bytes = room_bytes };
		tree->chunk = chunk;
	}
	chunk->used_bytes += size_bytes;
	return chunk->bytes + chunk->used_bytes - size_bytes;
}

char *tree_copy(struct tree *tree, const void *bytes, size_t size_bytes, struct error *err)
{
	char *copy = tree_allocate(tree, size_bytes + 1, err);

	return copy && size_bytes ? memcpy(copy, bytes, size_bytes) : copy;
}

struct inode *tree_make_inode(struct tree *tree, const struct inode *facts, struct error *err)
{
	struct inode *inode;

	if (facts->size_bytes > MAX_FILE_BYTES) {
		error_set(err, EFBIG, "%s has a file of over 4 TiB; leave that out", tree->source);
		return NULL;
	}
	tree->data_bytes += facts->data_bytes;
	if (tree->data_bytes > MAX_DATA_BYTES) {
		error_set(err, EFBIG,
			  "%s has over 256 GiB of files; put the data on a disk of its own",
			  tree->source);
		return NULL;
	}
	inode = tree_allocate(tree, sizeof(*inode), err);
	if (inode)
		*inode = *facts;
	return inode;
}

/* The seed is secret, so no image can make its names collide. */
static struct node **bucket_of(const struct tree *tree, const struct node *folder, const char *name)
{
	uint64_t hash = XXH3_64bits_withSeed(name, strlen(name), tree->seed ^ (uintptr_t)folder);

	return &tree->buckets[hash % tree->bucket_count];
}

static void add_to_bucket(struct tree *tree, struct node *node)
{
	struct node **bucket = bucket_of(tree, node->parent, node->name);

	node->next_in_bucket = *bucket;
	*bucket = node;
}

static int grow(struct tree *tree, struct error *err)
{
	uint64_t old_count = tree->bucket_count, count = 2 * old_count ?: FIRST_BUCKETS;
	struct node **old = tree->buckets, **buckets = allocate(count * sizeof(void *), err);

	if (!buckets)
		return -1;
	tree->buckets = buckets;
	tree->bucket_count = count;
	for (uint64_t i = 0; i < old_count; i++) {
		for (struct node *node = old[i], *next; node; node = next) {
			next = node->next_in_bucket;
			add_to_bucket(tree, node);
		}
	}
	free(old);
	return 0;
}

struct node *tree_find(const struct tree *tree, const struct node *folder, const char *name)
{
	struct node *node = folder ? *bucket_of(tree, folder, name) : NULL;

	while (node && (node->parent != folder || strcmp(node->name, name) != 0))
		node = node->next_in_bucket;
	return node;
}

struct node *tree_find_folder(const struct tree *tree, const struct node *folder, const char *name)
{
	struct node *node = tree_find(tree, folder, name);

	return node_is_folder(node) ? node : NULL;
}

void tree_remove(struct tree *tree, struct node *node)
{
	struct node **link;

	if (!node)
		return;
	for (link = bucket_of(tree, node->parent, node->name); *link != node;)
		link = &(*link)->next_in_bucket;
	*link = node->next_in_bucket;
	TAILQ_REMOVE(&node->parent->children, node, siblings);
}

static int check_name(struct tree *tree, const struct node *folder, const char *name,
		      struct error *err)
{
	if (strlen(name) > NAME_MAX || (folder && folder->path_bytes + strlen(name) >= PATH_MAX))
		return fail(
			err, ENAMETOOLONG,
			"%s has a name of over %d bytes, or a path of over %d, at %s; shorten it",
			tree->source, NAME_MAX, PATH_MAX - 1, show(name).text);
	if (++tree->name_count > MAX_TREE_NAMES)
		return fail(
			err, EFBIG,
			"%s has over %d files and folders, with those that its layers replace; leave some out",
			tree->source, MAX_TREE_NAMES);
	return tree->name_count > tree->bucket_count ? grow(tree, err) : 0;
}

static void insert(struct tree *tree, struct node *node)
{
	tree_remove(tree, tree_find(tree, node->parent, node->name));
	TAILQ_INSERT_TAIL(&node->parent->children, node, siblings);
	add_to_bucket(tree, node);
}

struct node *tree_link(struct tree *tree, struct node *folder, const char *name,
		       struct inode *inode, struct error *err)
{
	struct node *node;

	if (!inode || check_name(tree, folder, name, err))
		return NULL;
	node = tree_allocate(tree, sizeof(*node), err);
	if (!node || !(node->name = tree_copy(tree, name, strlen(name), err)))
		return NULL;
	node->parent = folder;
	node->path_bytes = folder ? folder->path_bytes + strlen(name) + 1 : 0;
	node->inode = inode;
	TAILQ_INIT(&node->children);
	if (folder)
		insert(tree, node);
	return node;
}

int tree_rename(struct tree *tree, struct node *node, const char *name, struct error *err)
{
	for_each_node(below, node)
	{
		below->path_bytes += strlen(name) - strlen(node->name);
		if (below->path_bytes > PATH_MAX)
			return fail(err, ENAMETOOLONG,
				    "%s has a path that is too long below %s; shorten it",
				    tree->source, node->name);
	}
	tree_remove(tree, node);
	node->name = name;
	insert(tree, node);
	return 0;
}

struct node *tree_make_folder(struct tree *tree, struct node *folder, const char *name,
			      struct error *err)
{
	struct inode *inode = tree_make_inode(tree, &(struct inode){ .mode = S_IFDIR | 0755 }, err);

	return tree_link(tree, folder, name, inode, err);
}

int tree_init(struct tree *tree, const char *source, struct error *err)
{
	*tree = (struct tree){ .source = source };
	if (random_fill(&tree->seed, sizeof(tree->seed), err))
		return -1;
	tree->root = tree_make_folder(tree, NULL, ".", err);
	return tree->root ? 0 : -1;
}

void tree_free(struct tree *tree)
{
	for (struct chunk *chunk = tree->chunk, *previous; chunk; chunk = previous) {
		previous = chunk->previous;
		free(chunk);
	}
	free(tree->buckets);
	*tree = (struct tree){ 0 };
}

struct node *tree_next(const struct node *top, const struct node *node)
{
	if (!TAILQ_EMPTY(&node->children))
		return TAILQ_FIRST(&node->children);
	while (node != top && !TAILQ_NEXT(node, siblings))
		node = node->parent;
	return node == top ? NULL : TAILQ_NEXT(node, siblings);
}

uint32_t tree_number(struct tree *tree)
{
	uint32_t count = 0;

	for_each_node(node, tree->root)
	{
		struct inode *inode = node->inode;

		if (!inode->link_count++)
			inode->number = count++;
		node->next_name = inode->names;
		inode->names = node;
	}
	return count;
}

const char *node_path(const struct node *node, char path[PATH_MAX])
{
	char *start = path + PATH_MAX;

	do {
		size_t length = strlen(node->name);

		start -= length + 1;
		memcpy(start, node->name, length);
		start[length] = '/';
		node = node->parent;
	} while (node && node->parent);
	path[PATH_MAX - 1] = '\0';
	return start;
}
