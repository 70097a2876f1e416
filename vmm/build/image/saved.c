#include "vmm/build/image/saved.h"

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define MAX_LINK_DEPTH 4

int saved_refuse(const struct saved *saved, const char *what, struct error *err)
{
	return fail(err, EBADMSG, "%s has %s; if it is an image, save it again", saved->name, what);
}

static const struct node *walk(const struct tree *tree, const struct node *node, const char *path)
{
	for (size_t length; node && *(path += strspn(path, "/")); path += length) {
		char name[NAME_MAX + 1] = "";

		length = strcspn(path, "/");
		if (length > NAME_MAX)
			return NULL;
		memcpy(name, path, length);
		if (!strcmp(name, ".."))
			node = node->parent;
		else if (strcmp(name, ".") != 0)
			node = tree_find(tree, node, name);
	}
	return node;
}

/* `docker save` stores a layer once, and links to it from the other places. */
static const struct node *resolve(const struct saved *saved, const char *path)
{
	const struct node *node = walk(saved->tree, saved->top, path);

	for (int depth = 0; node && S_ISLNK(node->inode->mode) && depth < MAX_LINK_DEPTH; depth++)
		node = walk(saved->tree, node->parent, node->inode->bytes);
	return node;
}

/* A folder's own links are followed, as Bazel needs. A name in its manifest cannot leave it. */
static bool open_blob(struct saved *saved, const char *path, struct blob *blob)
{
	const struct node *node = saved->tree ? resolve(saved, path) : NULL;
	struct stat status;

	if (saved->tree) {
		if (!node || !S_ISREG(node->inode->mode))
			return false;
		*blob = (struct blob){ saved->fd, node->inode->tar_offset,
				       node->inode->size_bytes };
		return true;
	}
	if (*path == '/' || strstr(path, "../") || fstatat(saved->fd, path, &status, 0) ||
	    !S_ISREG(status.st_mode))
		return false;
	*blob = (struct blob){ openat(saved->fd, path, O_RDONLY | O_CLOEXEC | O_NONBLOCK),
			       .size_bytes = status.st_size };
	return true;
}

static void close_blob(const struct saved *saved, const struct blob *blob)
{
	if (!saved->tree)
		close_if_open(blob->fd);
}

bool saved_has(struct saved *saved, const char *path)
{
	struct blob blob;

	if (!open_blob(saved, path, &blob))
		return false;
	close_blob(saved, &blob);
	return true;
}

static int find(struct saved *saved, const char *path, struct blob *blob, struct error *err)
{
	const struct node *node = saved->tree ? resolve(saved, path) : NULL;

	if (node && node->inode->data_bytes != node->inode->size_bytes)
		return fail(
			err, ENOTSUP,
			"%s stores %s as a sparse file; unpack it with tar, and give the folder",
			saved->name, show(path).text);
	if (!open_blob(saved, path, blob))
		return fail(err, ENOENT, "%s lacks the file %s; save it again", saved->name,
			    show(path).text);
	return blob->fd < 0 ?
		       fail_errno(err, "cannot read %s in %s", show(path).text, saved->name) :
		       0;
}

int saved_find(struct saved *saved, const char *path, struct blob *blob, struct error *err)
{
	if (find(saved, path, blob, err))
		return -1;
	if (saved->tree || !buffer_append(&saved->opened, &blob->fd, sizeof(blob->fd), err))
		return 0;
	close(blob->fd);
	return -1;
}

void saved_close(struct saved *saved)
{
	const int *fds = (const void *)saved->opened.data;

	for (size_t i = 0; i < saved->opened.size_bytes / sizeof(*fds); i++)
		close(fds[i]);
	buffer_free(&saved->opened);
}

static int read_text(struct saved *saved, const char *path, const struct blob *blob,
		     const char *expected, char *text, struct error *err)
{
	struct blob_check check;

	if (pread(blob->fd, text, blob->size_bytes, blob->offset) < 0)
		return fail_errno(err, "cannot read %s in %s", show(path).text, saved->name);
	if (blob_check_start(&check, expected, err))
		return -1;
	blob_check_add(&check, text, blob->size_bytes);
	if (!blob_check_end(&check))
		return fail(err, EBADMSG,
			    "%s has a file that does not match its digest, %s; save it again",
			    saved->name, show(path).text);
	for (size_t i = 0; i < blob->size_bytes; i++)
		saved->json_values += text[i] == ',' || text[i] == '{' || text[i] == '[';
	if (saved->json_values > MAX_JSON_VALUES)
		return saved_refuse(saved, "manifests and configurations with over 200,000 values",
				    err);
	return 0;
}

json_object *saved_read_json(struct saved *saved, const char *path, const char *digest,
			     struct error *err)
{
	static const char mark[] = "\xef\xbb\xbf";
	json_object *value = NULL;
	char *text = NULL;
	struct blob blob;

	if (find(saved, path, &blob, err))
		return NULL;
	if (blob.size_bytes > MAX_JSON_BYTES)
		saved_refuse(saved, "a manifest or a configuration of over 16 MiB", err);
	else
		text = allocate(blob.size_bytes + 1, err);
	if (text && !read_text(saved, path, &blob, digest, text, err)) {
		value = json_tokener_parse(text +
					   (strncmp(text, mark, strlen(mark)) ? 0 : strlen(mark)));
		if (!value)
			error_set(err, EBADMSG, "%s has a %s that is not JSON; save it again",
				  saved->name, show(path).text);
	}
	free(text);
	close_blob(saved, &blob);
	return value;
}
