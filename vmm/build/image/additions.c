#include "vmm/build/image/additions.h"

#include <stdio.h>
#include <string.h>

#include "vmm/build/image/folder.h"
#include "vmm/host/report.h"

#define PYTHON_MODULE "_thaw_wake.py"

static struct node *add_file(struct tree *tree, struct node *folder, const char *name,
			     const void *bytes, size_t size_bytes, struct error *err)
{
	struct inode facts = { S_IFREG | 0644, .size_bytes = size_bytes, .data_bytes = size_bytes,
			       .bytes = tree_copy(tree, bytes, size_bytes, err) };

	return facts.bytes ?
		       tree_link(tree, folder, name, tree_make_inode(tree, &facts, err), err) :
		       NULL;
}

struct node *additions_add_note(struct tree *tree, const char *name, const struct buffer *bytes,
				struct error *err)
{
	return add_file(tree, tree_find(tree, tree->root, OUR_FOLDER), name,
			bytes ? bytes->data : NULL, bytes ? bytes->size_bytes : 0, err);
}

int additions_make_room(struct tree *tree, struct error *err)
{
	static const char *const folders[] = {
		OUR_FOLDER, "dev", "etc", "proc", "sys", "run", "tmp"
	};
	/* The kernel needs its own /dev/console, which 'docker export' replaces with a file. */
	static const char *const unwanted[] = { OUR_FOLDER, "dev", ".dockerenv" };
	struct node *root = tree->root, *temporary;

	for (size_t i = 0; i < ARRAY_SIZE(unwanted); i++)
		tree_remove(tree, tree_find(tree, root, unwanted[i]));
	for (size_t i = 0; i < ARRAY_SIZE(folders); i++) {
		if (!tree_find(tree, root, folders[i]) &&
		    !tree_make_folder(tree, root, folders[i], err))
			return -1;
	}
	root->inode->mode = S_IFDIR | 0755;
	temporary = tree_find_folder(tree, root, "tmp");
	if (temporary)
		temporary->inode->mode = S_IFDIR | 01777;
	return 0;
}

int additions_for_disk(struct tree *tree, struct error *err)
{
	static const char *const names[] = { "hostname", "hosts", "resolv.conf" };
	struct node *etc = tree_find_folder(tree, tree->root, "etc"), *found;

	for (size_t i = 0; etc && i < ARRAY_SIZE(names); i++) {
		if (!tree_find(tree, etc, names[i]) && !add_file(tree, etc, names[i], NULL, 0, err))
			return -1;
	}
	if (tree_find_folder(tree, tree->root, "lost+found"))
		return 0;
	found = tree_make_folder(tree, tree->root, "lost+found", err);
	if (found)
		found->inode->mode = S_IFDIR | 0700;
	return found ? 0 : -1;
}

static int add_our_folder(struct tree *tree, const char *name, const char *path, struct error *err)
{
	struct node *folder =
		tree_make_folder(tree, tree_find(tree, tree->root, OUR_FOLDER), name, err);

	return folder ? folder_read_ours(tree, folder, path, err) : -1;
}

int additions_add_agent(struct tree *tree, const struct kit *kit, struct error *err)
{
	struct inode *agent = folder_our_file(tree, kit->agent, err);
	struct node *init = tree_find(tree, tree->root, "init");

	if (init) {
		report("the agent is /init, so the source's own is now /init.orig");
		if (tree_rename(tree, init, "init.orig", err))
			return -1;
	}
	if (!tree_link(tree, tree->root, "init", agent, err))
		return -1;
	if (!tree_link(tree, tree_find(tree, tree->root, OUR_FOLDER), "modprobe", agent, err))
		return -1;
	return add_our_folder(tree, "modules", kit->modules, err);
}

/* As in lib/python3.13t and lib64/pypy3.10. */
static bool is_python_folder(const struct node *node)
{
	const char *version = node->name + strspn(node->name, "abcdefghijklmnopqrstuvwxyz");

	if (!node_is_folder(node) || !node->parent || strncmp(node->name, "py", 2) != 0)
		return false;
	if (strcmp(node->parent->name, "lib") != 0 && strcmp(node->parent->name, "lib64") != 0)
		return false;
	return *version == '3' && !version[strspn(version, ".0123456789t")];
}

static int add_to_python(struct tree *tree, struct node *library, const char *module,
			 struct error *err)
{
	static const char line[] =
		"import sys; sys.version_info >= (3, 7) and __import__(\"_thaw_wake\")\n";
	static const char *const names[] = { "site-packages", "dist-packages" };

	/* Debian's Python looks for this folder, and has none until a package needs it. */
	if (tree_find(tree, library, "site.py") && !tree_find(tree, library, names[0]) &&
	    !tree_find(tree, library, names[1]) && !tree_make_folder(tree, library, names[1], err))
		return -1;
	for (size_t i = 0; i < ARRAY_SIZE(names); i++) {
		struct node *packages = tree_find_folder(tree, library, names[i]);

		if (!packages)
			continue;
		if (!tree_link(tree, packages, PYTHON_MODULE, folder_our_file(tree, module, err),
			       err))
			return -1;
		if (!add_file(tree, packages, "00-thaw.pth", line, strlen(line), err))
			return -1;
	}
	return 0;
}

int additions_add_runtimes(struct tree *tree, struct tree *programs, const struct kit *kit,
			   struct error *err)
{
	char module[PATH_MAX + sizeof(PYTHON_MODULE)];

	snprintf(module, sizeof(module), "%s/" PYTHON_MODULE, kit->runtimes);
	for_each_node(node, programs->root)
	{
		if (is_python_folder(node) && add_to_python(programs, node, module, err))
			return -1;
	}
	return add_our_folder(tree, "runtimes", kit->runtimes, err);
}
