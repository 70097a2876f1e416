#include "vmm/build/image/attributes.h"

#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/xattr.h>

#define ACCESS_ACL  "system.posix_acl_access"
#define DEFAULT_ACL "system.posix_acl_default"

#define MAX_ATTRIBUTES	256
#define MAX_ACL_ENTRIES 500 /* as many as ext4 has room for */

struct acl {
	struct posix_acl_xattr_header header;
	struct posix_acl_xattr_entry entries[MAX_ACL_ENTRIES];
};

static bool starts_with(const char *text, const char *start)
{
	return !strncmp(text, start, strlen(start)) && text[strlen(start)];
}

static bool may_have(const struct inode *inode, const char *name)
{
	if (starts_with(name, "user."))
		return S_ISREG(inode->mode) || S_ISDIR(inode->mode);
	if (!strcmp(name, ACCESS_ACL))
		return !S_ISLNK(inode->mode);
	if (!strcmp(name, DEFAULT_ACL))
		return S_ISDIR(inode->mode);
	return starts_with(name, "security.") || starts_with(name, "trusted.");
}

/* Linux keeps the mask of a file's ACL in the group's bits of its mode. */
static int take_acl(const struct tree *tree, struct inode *inode, const struct attribute *attribute,
		    struct error *err)
{
	size_t count = attribute->size_bytes / sizeof(struct posix_acl_xattr_entry);
	struct acl acl;

	if (!count || count > MAX_ACL_ENTRIES ||
	    attribute->size_bytes != sizeof(acl.header) + count * sizeof(*acl.entries))
		return fail(
			err, EINVAL,
			"%s has an ACL that is damaged, or has over %d entries; make the image again",
			tree->source, MAX_ACL_ENTRIES);
	memcpy(&acl, attribute->value, attribute->size_bytes);
	for (size_t i = 0; i < count; i++) {
		if (acl.entries[i].e_tag == ACL_MASK && !strcmp(attribute->name, ACCESS_ACL))
			inode->mode = (inode->mode & ~S_IRWXG) | (acl.entries[i].e_perm & 7) << 3;
	}
	return 0;
}

static bool inode_has(const struct inode *inode, const char *name)
{
	const struct attribute *attribute = inode->attributes;

	while (attribute && strcmp(attribute->name, name) != 0)
		attribute = attribute->next;
	return attribute;
}

/* A tar file may have an attribute in several forms. The first counts. */
static int add(struct tree *tree, struct inode *inode, const char *name, const void *value,
	       size_t size_bytes, struct error *err)
{
	struct attribute **link = &inode->attributes, *attribute;
	unsigned int count = 0;

	if (!may_have(inode, name) || inode_has(inode, name))
		return 0;
	for (; *link; link = &(*link)->next)
		count++;
	if (count == MAX_ATTRIBUTES || strlen(name) > XATTR_NAME_MAX || size_bytes > XATTR_SIZE_MAX)
		return fail(
			err, E2BIG,
			"%s has a file with over %d extended attributes, or with one that is too long for Linux, %s; remove that",
			tree->source, MAX_ATTRIBUTES, show(name).text);
	attribute = tree_allocate(tree, sizeof(*attribute) + size_bytes, err);
	if (!attribute || !(attribute->name = tree_copy(tree, name, strlen(name), err)))
		return -1;
	attribute->size_bytes = size_bytes;
	if (size_bytes)
		memcpy(attribute->value, value, size_bytes);
	*link = attribute;
	return starts_with(name, "system.") ? take_acl(tree, inode, attribute, err) : 0;
}

static int by_tag_and_id(const void *a, const void *b)
{
	const struct posix_acl_xattr_entry *one = a, *other = b;

	return one->e_tag - other->e_tag ?: (one->e_id > other->e_id) - (one->e_id < other->e_id);
}

static uint16_t linux_tag(int tag)
{
	switch (tag) {
	case ARCHIVE_ENTRY_ACL_USER_OBJ:
		return ACL_USER_OBJ;
	case ARCHIVE_ENTRY_ACL_USER:
		return ACL_USER;
	case ARCHIVE_ENTRY_ACL_GROUP_OBJ:
		return ACL_GROUP_OBJ;
	case ARCHIVE_ENTRY_ACL_GROUP:
		return ACL_GROUP;
	case ARCHIVE_ENTRY_ACL_MASK:
		return ACL_MASK;
	default:
		return ACL_OTHER;
	}
}

static int add_acl(struct tree *tree, struct inode *inode, struct archive_entry *entry, int wanted,
		   const char *name, struct error *err)
{
	int type, rights, tag, id;
	const char *who;
	size_t count = 0;
	struct acl acl;

	if (inode_has(inode, name) || !lib.archive_entry_acl_reset(entry, wanted))
		return 0;
	acl.header.a_version = POSIX_ACL_XATTR_VERSION;
	while (count < MAX_ACL_ENTRIES &&
	       lib.archive_entry_acl_next(entry, wanted, &type, &rights, &tag, &id, &who) ==
		       ARCHIVE_OK) {
		bool has_id = tag == ARCHIVE_ENTRY_ACL_USER || tag == ARCHIVE_ENTRY_ACL_GROUP;

		if (has_id && id == ACL_UNDEFINED_ID)
			return fail(
				err, EINVAL,
				"%s has an ACL that names %s and gives no number; archive it with tar --xattrs",
				tree->source, show(who).text);
		acl.entries[count++] =
			(struct posix_acl_xattr_entry){ linux_tag(tag), rights,
							has_id ? id : ACL_UNDEFINED_ID };
	}
	qsort(acl.entries, count, sizeof(*acl.entries), by_tag_and_id);
	return add(tree, inode, name, &acl, sizeof(acl.header) + count * sizeof(*acl.entries), err);
}

int attributes_check_entry(const struct tree *tree, struct archive_entry *entry, struct error *err)
{
	if (lib.archive_entry_acl_reset(entry, ARCHIVE_ENTRY_ACL_TYPE_ACCESS) > MAX_ACL_ENTRIES ||
	    lib.archive_entry_acl_reset(entry, ARCHIVE_ENTRY_ACL_TYPE_DEFAULT) > MAX_ACL_ENTRIES ||
	    lib.archive_entry_acl_reset(entry, ARCHIVE_ENTRY_ACL_TYPE_NFS4) > MAX_ACL_ENTRIES)
		return fail(err, E2BIG, "%s has an ACL of over %d entries; shorten it",
			    tree->source, MAX_ACL_ENTRIES);
	return 0;
}

int attributes_from_entry(struct tree *tree, struct inode *inode, struct archive_entry *entry,
			  struct error *err)
{
	const void *value;
	size_t size_bytes;
	const char *name;

	lib.archive_entry_xattr_reset(entry);
	while (lib.archive_entry_xattr_next(entry, &name, &value, &size_bytes) == ARCHIVE_OK) {
		if (add(tree, inode, name, value, size_bytes, err))
			return -1;
	}
	if (add_acl(tree, inode, entry, ARCHIVE_ENTRY_ACL_TYPE_ACCESS, ACCESS_ACL, err))
		return -1;
	return add_acl(tree, inode, entry, ARCHIVE_ENTRY_ACL_TYPE_DEFAULT, DEFAULT_ACL, err);
}

int attributes_from_host(struct tree *tree, struct inode *inode, const char *path,
			 struct error *err)
{
	char names[XATTR_LIST_MAX], value[XATTR_SIZE_MAX];
	ssize_t list_bytes = llistxattr(path, names, sizeof(names));

	if (list_bytes < 0 && errno != ENOTSUP)
		return fail_errno(err, "cannot read the attributes of %s", path);
	for (const char *name = names; name - names < list_bytes; name += strlen(name) + 1) {
		ssize_t size_bytes = lgetxattr(path, name, value, sizeof(value));

		if (size_bytes < 0)
			return fail_errno(err, "cannot read the attributes of %s", path);
		if (add(tree, inode, name, value, size_bytes, err))
			return -1;
	}
	return 0;
}

static int put_escaped(struct buffer *list, const char *before, const char *text, const char *after,
		       struct error *err)
{
	char *start = buffer_reserve(list, strlen(before) + 4 * strlen(text) + strlen(after) + 1,
				     err),
	     *to;

	if (!start)
		return -1;
	for (to = stpcpy(start, before); *text; text++)
		to += sprintf(to, strchr("\\=\n\r", *text) ? "\\%03o" : "%c", *text);
	list->size_bytes += stpcpy(to, after) - start;
	return 0;
}

static int put_attribute(struct buffer *list, const struct attribute *attribute, struct error *err)
{
	char *to;

	if (put_escaped(list, "", attribute->name, "=0x", err))
		return -1;
	to = buffer_reserve(list, 2 * attribute->size_bytes + 1, err);
	if (!to)
		return -1;
	for (size_t i = 0; i < attribute->size_bytes; i++)
		to += sprintf(to, "%02x", attribute->value[i]);
	*to = '\n';
	list->size_bytes += 2 * attribute->size_bytes + 1;
	return 0;
}

int attributes_list(const struct tree *tree, struct buffer *list, struct error *err)
{
	char path[PATH_MAX];

	for_each_node(node, tree->root)
	{
		const struct attribute *attribute = node->inode->attributes;

		if (attribute && put_escaped(list, "# file: ", node_path(node, path), "\n", err))
			return -1;
		for (; attribute; attribute = attribute->next) {
			if (put_attribute(list, attribute, err))
				return -1;
		}
		if (list->size_bytes > MAX_TREE_BYTES)
			return fail(err, EFBIG,
				    "the attributes in %s make a list of over 1 GiB; use --disk",
				    tree->source);
	}
	return 0;
}
