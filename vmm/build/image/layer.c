/*
 * The rules are those of the OCI image specification, and where that is silent, overlayfs's. A node
 * is stamped with the last layer that wrote it or anything below it. A whiteout hides only what has
 * an older stamp, wherever in its layer it comes.
 */
#include "vmm/build/image/layer.h"

#include <string.h>

#include "vmm/build/image/attributes.h"
#include "vmm/host/report.h"

#define WHITEOUT ".wh."
#define OPAQUE	 ".wh..wh..opq"

#define MAX_MAJOR 0xfff
#define MAX_MINOR 0xfffff

struct stored_file {
	uint64_t entry_number;
	const struct inode *inode;
};

/* A path, as the names between its slashes. */
struct steps {
	char text[2 * PATH_MAX];
	const char *names[PATH_MAX];
	size_t count;
};

struct reading {
	struct layer *layer;
	struct tree *tree;
	struct stream *stream;
	struct archive_entry *entry;
	uint64_t entry_number;
};

static int refuse(const struct reading *reading, const char *what, const char *remedy,
		  struct error *err)
{
	return fail(err, EINVAL, "%s has %s, at %s; %s", reading->layer->tar.name, what,
		    show(lib.archive_entry_pathname(reading->entry)).text, remedy);
}

static int distrust(const struct reading *reading, const char *what, struct error *err)
{
	return refuse(reading, what, "do not trust that image", err);
}

static int split(const struct reading *reading, const char *path, struct steps *steps,
		 struct error *err)
{
	if (!path || strlen(path) >= sizeof(steps->text))
		return refuse(reading, "a path of over 4095 bytes", "shorten it", err);
	memcpy(steps->text, path, strlen(path) + 1);
	steps->count = 0;
	for (char *rest = steps->text, *name; (name = strtok_r(rest, "/", &rest));) {
		if (!strcmp(name, ".."))
			return distrust(reading, "a path that leaves its root", err);
		if (strcmp(name, ".") != 0)
			steps->names[steps->count++] = name;
	}
	return 0;
}

static bool is_whiteout(const struct reading *reading, const char *name)
{
	return reading->layer->number && !strncmp(name, WHITEOUT, strlen(WHITEOUT));
}

/* A folder takes the place of whatever a lower layer has there, even a link to a folder. */
static struct node *enter(const struct reading *reading, struct node *folder, const char *name,
			  struct error *err)
{
	struct node *node = tree_find(reading->tree, folder, name);

	if (node && !node_is_folder(node) && node->layer == reading->layer->number) {
		distrust(reading, "a path through a link or a file of its own", err);
		return NULL;
	}
	if (!node_is_folder(node))
		node = tree_make_folder(reading->tree, folder, name, err);
	if (node)
		node->layer = reading->layer->number;
	return node;
}

/* Returns whether a node stays, because this layer has it too. If so, it is only what that gives.
 */
static bool hide(const struct reading *reading, struct node *node)
{
	if (node->layer != reading->layer->number) {
		tree_remove(reading->tree, node);
		return false;
	}
	if (node->listed_layer != node->layer)
		*node->inode = (struct inode){ .mode = S_IFDIR | 0755 };
	return true;
}

/* Removes all that lower layers have put in a folder. */
/* NOLINTNEXTLINE(misc-no-recursion): a path has at most 2,048 names */
static void purge(const struct reading *reading, struct node *top)
{
	uint16_t layer = reading->layer->number;

	if (top->purged_layer == layer)
		return;
	top->purged_layer = layer;
	for (struct node *node = TAILQ_FIRST(&top->children), *next; node; node = next) {
		next = TAILQ_NEXT(node, siblings);
		if (hide(reading, node))
			purge(reading, node);
	}
}

static int apply_whiteout(const struct reading *reading, struct node *folder, const char *name,
			  struct error *err)
{
	const char *hidden = name + strlen(WHITEOUT);
	struct node *node =
		strcmp(name, OPAQUE) != 0 ? tree_find(reading->tree, folder, hidden) : folder;

	if (!*hidden || !strcmp(hidden, ".") || !strcmp(hidden, ".."))
		return distrust(reading, "a whiteout that leaves its root", err);
	if (node == folder || (node && hide(reading, node)))
		purge(reading, node);
	return 0;
}

static struct inode *find_linked(const struct reading *reading, const char *target,
				 struct error *err)
{
	struct node *node = reading->tree->root;
	struct steps steps;

	if (lib.archive_entry_size(reading->entry)) {
		distrust(reading, "a hard link with data of its own", err);
		return NULL;
	}
	if (split(reading, target, &steps, err))
		return NULL;
	for (size_t i = 0; i < steps.count; i++)
		node = tree_find(reading->tree, node, steps.names[i]);
	if (node && !node_is_folder(node))
		return node->inode;
	distrust(reading, "a hard link to a folder, or to a file that it lacks", err);
	return NULL;
}

static uint64_t count_data(struct archive_entry *entry, uint64_t size_bytes)
{
	la_int64_t offset, length;
	uint64_t sum = 0;

	if (!lib.archive_entry_sparse_reset(entry))
		return size_bytes;
	while (sum < size_bytes &&
	       lib.archive_entry_sparse_next(entry, &offset, &length) == ARCHIVE_OK)
		sum += length;
	return MIN(sum, size_bytes);
}

static int describe(const struct reading *reading, struct inode *facts, struct error *err)
{
	struct archive_entry *entry = reading->entry;
	uint64_t uid = lib.archive_entry_uid(entry), gid = lib.archive_entry_gid(entry);
	const char *target = lib.archive_entry_symlink(entry) ?: "";
	mode_t mode = lib.archive_entry_mode(entry);

	*facts = (struct inode){ mode, uid, gid, .mtime_s = lib.archive_entry_mtime(entry) };
	if (uid >= UINT32_MAX || gid >= UINT32_MAX)
		return refuse(reading, "an owner that is out of range", "make it again", err);
	if (S_ISREG(mode)) {
		facts->size_bytes = lib.archive_entry_size(entry);
		facts->data_bytes = count_data(entry, facts->size_bytes);
		facts->tar_offset = stream_offset(reading->stream);
	} else if (S_ISLNK(mode)) {
		facts->mode = S_IFLNK | 0777;
		facts->size_bytes = facts->data_bytes = strlen(target);
		if (!*target || facts->size_bytes >= PATH_MAX)
			return refuse(reading, "a link that is empty, or has over 4095 bytes",
				      "remove it", err);
		facts->bytes = tree_copy(reading->tree, target, facts->size_bytes, err);
		return facts->bytes ? 0 : -1;
	} else if (S_ISCHR(mode) || S_ISBLK(mode)) {
		facts->major = MIN(lib.archive_entry_rdevmajor(entry), UINT32_MAX);
		facts->minor = MIN(lib.archive_entry_rdevminor(entry), UINT32_MAX);
		if (facts->major > MAX_MAJOR || facts->minor > MAX_MINOR)
			return refuse(reading, "a device whose number is out of range", "remove it",
				      err);
	} else if (!S_ISDIR(mode) && !S_ISFIFO(mode)) {
		return refuse(reading, "a file of an unknown kind", "remove it", err);
	}
	return 0;
}

static struct inode *make_inode(const struct reading *reading, struct error *err)
{
	const char *target = lib.archive_entry_hardlink(reading->entry);
	struct stored_file file = { .entry_number = reading->entry_number };
	struct inode facts, *inode;

	if (target)
		return find_linked(reading, target, err);
	if (describe(reading, &facts, err) ||
	    attributes_from_entry(reading->tree, &facts, reading->entry, err))
		return NULL;
	file.inode = inode = tree_make_inode(reading->tree, &facts, err);
	if (inode && inode_is_in_tar(inode) &&
	    buffer_append(&reading->layer->files, &file, sizeof(file), err))
		return NULL;
	return inode;
}

/* `name` is NULL for the root. */
static int add(const struct reading *reading, struct node *folder, const char *name,
	       struct error *err)
{
	struct node *node = name ? tree_find(reading->tree, folder, name) : folder;
	struct inode *inode = make_inode(reading, err);

	if (!inode)
		return -1;
	if (node_is_folder(node) && S_ISDIR(inode->mode))
		node->inode = inode;
	else if (!name)
		return distrust(reading, "a root that is no folder", err);
	else if (!(node = tree_link(reading->tree, folder, name, inode, err)))
		return -1;
	node->layer = node->listed_layer = reading->layer->number;
	return 0;
}

static int apply_entry(const struct reading *reading, struct error *err)
{
	struct node *folder = reading->tree->root;
	const char *name;
	struct steps steps;

	if (attributes_check_entry(reading->tree, reading->entry, err))
		return -1;
	if (split(reading, lib.archive_entry_pathname(reading->entry), &steps, err))
		return -1;
	for (size_t i = 0; i + 1 < steps.count; i++) {
		/* AUFS kept notes of its own in such folders. */
		if (is_whiteout(reading, steps.names[i]))
			return 0;
		folder = enter(reading, folder, steps.names[i], err);
		if (!folder)
			return -1;
	}
	name = steps.count ? steps.names[steps.count - 1] : NULL;
	if (name && is_whiteout(reading, name))
		return apply_whiteout(reading, folder, name, err);
	return add(reading, folder, name, err);
}

int layer_apply(struct layer *layer, struct tree *tree, struct error *err)
{
	struct meter meter;
	struct progress progress = meter_start(&meter, "reading");
	struct reading reading = { layer, tree,
				   .stream = stream_open(&layer->tar, true, &progress, err) };
	int result;

	if (!reading.stream)
		return -1;
	for (; (result = stream_next(reading.stream, &reading.entry, err)) > 0;
	     reading.entry_number++) {
		if (reading.entry_number == MAX_TREE_NAMES) {
			error_set(err, EFBIG, "%s has over %d files and folders; leave some out",
				  layer->tar.name, MAX_TREE_NAMES);
			break;
		}
		if (apply_entry(&reading, err))
			break;
	}
	result = result > 0 ? -1 : stream_finish(reading.stream, result, err);
	meter_stop(&meter);
	stream_close(reading.stream);
	return result;
}

static int copy_file(const struct layer *layer, struct stream *stream, const struct inode *inode,
		     struct sink *sink, struct error *err)
{
	uint64_t offset, end = 0;
	size_t size_bytes;
	const void *data;
	int result;

	if (sink->begin(sink, inode, err))
		return -1;
	while ((result = stream_read(stream, &data, &size_bytes, &offset, err)) > 0) {
		if (!size_bytes)
			continue;
		if (offset < end || !range_fits(offset, size_bytes, inode->size_bytes))
			return fail(err, EBADMSG,
				    "%s has a sparse file whose parts do not fit; make it again",
				    layer->tar.name);
		if (sink->write(sink, offset, data, size_bytes, err))
			return -1;
		end = offset + size_bytes;
	}
	return result ? -1 : sink->end(sink, err);
}

static int copy_files(const struct layer *layer, const struct inode *only, struct stream *stream,
		      struct sink *sink, struct error *err)
{
	const struct stored_file *files = (const void *)layer->files.data;
	struct archive_entry *entry = NULL;
	uint64_t next_number = 0;

	for (size_t i = 0; i < layer->files.size_bytes / sizeof(*files); i++) {
		const struct inode *inode = files[i].inode;
		int result = 1;

		if (only ? inode != only : !inode->link_count)
			continue;
		for (; result > 0 && next_number <= files[i].entry_number; next_number++)
			result = stream_next(stream, &entry, err);
		if (result < 0)
			return -1;
		if (!result || stream_offset(stream) != inode->tar_offset ||
		    (uint64_t)lib.archive_entry_size(entry) != inode->size_bytes)
			return fail(err, ESTALE, "%s has changed while it was read; try again",
				    layer->tar.name);
		if (copy_file(layer, stream, inode, sink, err))
			return -1;
	}
	return 0;
}

int layer_copy(const struct layer *layer, const struct inode *only, struct sink *sink,
	       struct error *err)
{
	struct meter meter;
	struct progress progress = meter_start(&meter, "copying");
	struct stream *stream = stream_open(&layer->tar, false, &progress, err);
	int result = stream ? copy_files(layer, only, stream, sink, err) : -1;

	meter_stop(&meter);
	stream_close(stream);
	return result;
}
