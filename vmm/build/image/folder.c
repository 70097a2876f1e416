#include "vmm/build/image/folder.h"

#include <fcntl.h>
#include <fts.h>
#include <search.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "vmm/build/image/attributes.h"

struct linked {
	dev_t device;
	ino_t number;
	struct inode *inode;
};

struct walk {
	struct tree *tree;
	bool is_ours;
	void *linked; /* for tsearch(): the files that have several names */
};

static int describe(const struct walk *walk, const char *path, const struct stat *status,
		    struct inode *facts, struct error *err)
{
	char target[PATH_MAX];
	ssize_t length;

	*facts = (struct inode){ status->st_mode, .major = major(status->st_rdev),
				 .minor = minor(status->st_rdev), .mtime_s = status->st_mtime };
	if (walk->is_ours) {
		facts->mode = (facts->mode & S_IFMT) | (facts->mode & S_IXUSR ? 0755 : 0644);
	} else {
		facts->uid = status->st_uid == getuid() ? 0 : status->st_uid;
		facts->gid = status->st_gid == getgid() ? 0 : status->st_gid;
	}
	if (S_ISREG(status->st_mode)) {
		bool is_sparse = status->st_size > (off_t)MIB &&
				 status->st_blocks * S_BLKSIZE < status->st_size / 16;

		if (status->st_size && faccessat(AT_FDCWD, path, R_OK, AT_EACCESS))
			return fail_errno(err, "cannot read %s", path);
		facts->size_bytes = status->st_size;
		/* A file system that compresses has few blocks for files with no hole, too. */
		facts->data_bytes = is_sparse ? status->st_blocks * S_BLKSIZE : status->st_size;
		facts->host_path = tree_copy(walk->tree, path, strlen(path), err);
		return facts->host_path ? 0 : -1;
	}
	if (!S_ISLNK(status->st_mode))
		return 0;
	length = readlink(path, target, sizeof(target) - 1);
	if (length <= 0)
		return fail_errno(err, "cannot read %s", path);
	facts->size_bytes = facts->data_bytes = length;
	facts->bytes = tree_copy(walk->tree, target, length, err);
	return facts->bytes ? 0 : -1;
}

static struct inode *make_inode(const struct walk *walk, const char *path,
				const struct stat *status, struct error *err)
{
	struct inode facts;

	if (describe(walk, path, status, &facts, err))
		return NULL;
	if (!walk->is_ours && attributes_from_host(walk->tree, &facts, path, err))
		return NULL;
	return tree_make_inode(walk->tree, &facts, err);
}

static int by_identity(const void *a, const void *b)
{
	return memcmp(a, b, offsetof(struct linked, inode));
}

static struct inode *find_inode(struct walk *walk, const FTSENT *entry, struct error *err)
{
	const struct stat *status = entry->fts_statp;
	struct linked *key, **found;

	if (S_ISDIR(status->st_mode) || status->st_nlink < 2)
		return make_inode(walk, entry->fts_path, status, err);
	key = tree_allocate(walk->tree, sizeof(*key), err);
	if (!key)
		return NULL;
	*key = (struct linked){ status->st_dev, .number = status->st_ino };
	found = tsearch(key, &walk->linked, by_identity);
	if (!found) {
		error_set_errno(err, "cannot read %s", entry->fts_path);
		return NULL;
	}
	if (*found == key)
		key->inode = make_inode(walk, entry->fts_path, status, err);
	return (*found)->inode;
}

static int take(struct walk *walk, FTSENT *entry, struct node *into, struct error *err)
{
	struct inode *inode;

	if (entry->fts_info == FTS_DNR || entry->fts_info == FTS_ERR || entry->fts_info == FTS_NS) {
		errno = entry->fts_errno;
		return fail_errno(err, "cannot read %s", entry->fts_path);
	}
	if (entry->fts_info == FTS_DP || S_ISSOCK(entry->fts_statp->st_mode))
		return 0;
	inode = find_inode(walk, entry, err);
	if (inode && !entry->fts_level) {
		into->inode = inode;
		entry->fts_pointer = into;
		return 0;
	}
	entry->fts_pointer =
		tree_link(walk->tree, entry->fts_parent->fts_pointer, entry->fts_name, inode, err);
	return entry->fts_pointer ? 0 : -1;
}

static int by_name(const FTSENT **a, const FTSENT **b)
{
	return strcmp((*a)->fts_name, (*b)->fts_name);
}

static void keep(void *key)
{
}

static int read_all(struct walk walk, struct node *into, const char *path, struct error *err)
{
	FTS *fts = fts_open((char *[]){ (char *)path, NULL },
			    FTS_PHYSICAL | FTS_COMFOLLOW | FTS_NOCHDIR | FTS_XDEV, by_name);
	FTSENT *entry;
	int result = 0;

	if (!fts)
		return fail_errno(err, "cannot read %s", path);
	while (!result && (entry = fts_read(fts)))
		result = take(&walk, entry, into, err);
	if (!result && errno)
		result = fail_errno(err, "cannot read %s", path);
	fts_close(fts);
	tdestroy(walk.linked, keep);
	return result;
}

int folder_read(struct tree *tree, struct node *into, const char *path, struct error *err)
{
	return read_all((struct walk){ .tree = tree }, into, path, err);
}

int folder_read_ours(struct tree *tree, struct node *into, const char *path, struct error *err)
{
	return read_all((struct walk){ tree, .is_ours = true }, into, path, err);
}

struct inode *folder_our_file(struct tree *tree, const char *path, struct error *err)
{
	char real[PATH_MAX];
	struct stat status;

	if (realpath(path, real) && !stat(real, &status))
		return make_inode(&(struct walk){ tree, .is_ours = true }, real, &status, err);
	error_set_errno(err, "cannot read %s", path);
	return NULL;
}
