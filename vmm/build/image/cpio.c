/* The format is "newc", as Documentation/driver-api/early-userspace/buffer-format.rst has it. */
#include "vmm/build/image/cpio.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define HEADER_BYTES 110
#define ALIGNMENT    4

struct cpio {
	struct sink sink;
	struct output *output;
	const struct inode *inode;
	uint64_t done_bytes; /* of its contents */
	bool *is_written;    /* by number */
};

static struct cpio *to_cpio(struct sink *sink)
{
	return container_of(sink, struct cpio, sink);
}

static int put_header(struct cpio *cpio, const struct inode *inode, const char *path,
		      uint32_t size_bytes, struct error *err)
{
	char header[HEADER_BYTES + PATH_MAX + ALIGNMENT] = "";
	uint32_t mtime_s = MIN(MAX(inode->mtime_s, 0), UINT32_MAX);
	int length = snprintf(header, sizeof(header),
			      "070701%08x%08x%08x%08x%08x%08x%08x%016x%08x%08x%08zx%08x%s",
			      inode->number + 1, inode->mode, inode->uid, inode->gid,
			      inode->link_count, mtime_s, size_bytes, 0, inode->major, inode->minor,
			      strlen(path) + 1, 0, path);

	return output_write(cpio->output, header, align_up(length + 1, ALIGNMENT), err);
}

/* The last name has the contents. Linux makes no hard link to a symbolic one, so see put_inode().
 */
static int begin(struct sink *sink, const struct inode *inode, struct error *err)
{
	char path[PATH_MAX];

	to_cpio(sink)->inode = inode;
	to_cpio(sink)->done_bytes = 0;
	for (const struct node *name = inode->names; name; name = name->next_name) {
		if (put_header(to_cpio(sink), inode, node_path(name, path),
			       name->next_name ? 0 : inode->size_bytes, err))
			return -1;
	}
	return 0;
}

static int write_piece(struct sink *sink, uint64_t offset, const void *data, size_t size_bytes,
		       struct error *err)
{
	struct cpio *cpio = to_cpio(sink);

	if (output_skip(cpio->output, offset - cpio->done_bytes, err))
		return -1;
	cpio->done_bytes = offset + size_bytes;
	return output_write(cpio->output, data, size_bytes, err);
}

static int end(struct sink *sink, struct error *err)
{
	struct cpio *cpio = to_cpio(sink);

	return output_skip(cpio->output,
			   align_up(cpio->inode->size_bytes, ALIGNMENT) - cpio->done_bytes, err);
}

static int put_inode(struct cpio *cpio, const struct inode *inode, struct error *err)
{
	if (cpio->is_written[inode->number] || inode_is_in_tar(inode))
		return 0;
	cpio->is_written[inode->number] = true;
	if (!S_ISLNK(inode->mode))
		return sink_copy(&cpio->sink, inode, err);
	for (const struct node *name = inode->names; name; name = name->next_name) {
		char path[PATH_MAX];
		struct inode alone = *inode;

		alone.link_count = 1;
		cpio->inode = inode;
		cpio->done_bytes = 0;
		if (put_header(cpio, &alone, node_path(name, path), inode->size_bytes, err) ||
		    write_piece(&cpio->sink, 0, inode->bytes, inode->size_bytes, err) ||
		    end(&cpio->sink, err))
			return -1;
	}
	return 0;
}

static int put_below(struct cpio *cpio, struct node *top, bool folders_only, struct error *err)
{
	for_each_node(node, top)
	{
		if ((!folders_only || node_is_folder(node)) && put_inode(cpio, node->inode, err))
			return -1;
	}
	return 0;
}

static int put_all(struct cpio *cpio, const struct tree *tree, const struct node *mark,
		   struct tar_contents *contents, struct error *err)
{
	cpio->is_written[mark->inode->number] = true;
	if (put_below(cpio, tree->root, true, err))
		return -1;
	if (put_below(cpio, mark->parent, false, err))
		return -1;
	if (put_below(cpio, tree->root, false, err))
		return -1;
	if (contents && contents->copy(contents, &cpio->sink, err))
		return -1;
	if (sink_copy(&cpio->sink, mark->inode, err))
		return -1;
	return put_header(cpio, &(struct inode){ .link_count = 1 }, "TRAILER!!!", 0, err);
}

int cpio_write(struct output *output, const struct tree *tree, const struct node *mark,
	       struct tar_contents *contents, struct error *err)
{
	struct cpio cpio = { { begin, write_piece, end }, .output = output };
	char path[PATH_MAX];
	int result;

	for_each_node(node, tree->root)
	{
		if (node->inode->size_bytes > UINT32_MAX)
			return fail(err, EFBIG,
				    "an initramfs holds no file of 4 GiB, such as %s; use --disk",
				    show(node_path(node, path)).text);
	}
	cpio.is_written = allocate(tree->name_count, err);
	result = cpio.is_written ? put_all(&cpio, tree, mark, contents, err) : -1;
	free(cpio.is_written);
	return result;
}
