#include "vmm/build/image/root.h"

#include <elf.h>
#include <string.h>

/* The one folder that is all that the root has, or else the root. */
static const struct node *innermost(const struct tree *tree)
{
	const struct node *first = TAILQ_FIRST(&tree->root->children);

	return node_is_folder(first) && !TAILQ_NEXT(first, siblings) ? first : tree->root;
}

static bool has_programs(const struct tree *tree, const struct node *folder)
{
	return tree_find(tree, folder, "bin") || tree_find_folder(tree, folder, "usr");
}

/* Whether it has what may be a layer, in itself or one folder down. */
static bool has_blob(const struct node *top)
{
	for (const struct node *node = tree_next(top, top); node; node = tree_next(top, node)) {
		if (node->parent != top && node->parent->parent != top)
			continue;
		if (strstr(node->name, ".tar") || strspn(node->name, "0123456789abcdef") >= 64 ||
		    (!strcmp(node->parent->name, "blobs") &&
		     !strncmp(node->name, "sha", strlen("sha"))))
			return true;
	}
	return false;
}

/* A web site with a static server has a manifest.json and no programs' folder, too. */
const struct node *root_find_saved_image(const struct tree *tree)
{
	const struct node *top = innermost(tree);
	bool has_list = tree_find(tree, top, "manifest.json") ||
			tree_find(tree, top, "index.json") || tree_find(tree, top, "repositories");

	if (has_programs(tree, top))
		return NULL;
	return tree_find(tree, top, "oci-layout") || (has_list && has_blob(top)) ? top : NULL;
}

int root_check(const struct tree *tree, struct error *err)
{
	const struct node *inner = innermost(tree);

	if (TAILQ_EMPTY(&tree->root->children))
		return fail(err, ENODATA, "%s is empty; give an image, or a root file system",
			    tree->source);
	if (tree_find_folder(tree, inner, "rootfs") && !has_programs(tree, inner))
		return fail(err, EINVAL,
			    "%s has its root file system in the folder rootfs; give that folder",
			    tree->source);
	if (inner != tree->root && tree_find_folder(tree, inner, "etc") &&
	    tree_find_folder(tree, inner, "usr"))
		return fail(
			err, EINVAL,
			"%s has its root file system one folder down; unpack it, and give that folder",
			tree->source);
	for_each_node(node, tree->root)
	{
		if (!strncmp(node->name, ".wh.", strlen(".wh.")) && S_ISREG(node->inode->mode) &&
		    !node->inode->size_bytes)
			return fail(
				err, EINVAL,
				"%s is one layer of an image, and deletes files of others; give the whole image",
				tree->source);
	}
	return 0;
}

/* Takes the start of a file, and then stops the copy. */
struct head {
	struct sink sink;
	Elf32_Ehdr header;
};

static int begin(struct sink *sink, const struct inode *inode, struct error *err)
{
	return 0;
}

static int stop(struct sink *sink, struct error *err)
{
	return fail(err, ECANCELED, "that is enough");
}

static int take_head(struct sink *sink, uint64_t offset, const void *data, size_t size_bytes,
		     struct error *err)
{
	struct head *head = container_of(sink, struct head, sink);

	if (offset < sizeof(head->header))
		memcpy((uint8_t *)&head->header + offset, data,
		       MIN(size_bytes, sizeof(head->header) - offset));
	return offset + size_bytes < sizeof(head->header) ? 0 : stop(sink, err);
}

static const struct inode *find_shell(const struct tree *tree)
{
	static const char *const names[] = { "busybox", "dash", "bash" };
	const struct node *folders[] = { tree->root, tree_find(tree, tree->root, "usr") };

	for (size_t i = 0; i < ARRAY_SIZE(folders) * ARRAY_SIZE(names); i++) {
		const struct node *folder =
			tree_find(tree, folders[i % ARRAY_SIZE(folders)], "bin");
		const struct node *file = tree_find(tree, folder, names[i / ARRAY_SIZE(folders)]);

		if (file && S_ISREG(file->inode->mode))
			return file->inode;
	}
	return NULL;
}

/* A flat file system does not say what it is for, but the ELF header of its shell does. */
int root_check_architecture(const struct tree *tree, const struct layer *tar, struct error *err)
{
	struct head head = { .sink = { begin, take_head, stop } };
	const struct inode *shell = find_shell(tree);

	if (!shell)
		return 0;
	if (inode_is_in_tar(shell))
		layer_copy(tar, shell, &head.sink, err);
	else
		sink_copy(&head.sink, shell, err);
	if (!memcmp(head.header.e_ident, ELFMAG, SELFMAG) && head.header.e_machine != EM_X86_64 &&
	    head.header.e_machine != EM_386)
		return fail(
			err, ENOEXEC,
			"%s is for another architecture, and thaw runs x86-64; make it for linux/amd64",
			tree->source);
	return 0;
}
