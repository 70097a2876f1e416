#include "snapshot-format/storage/in-use.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <unistd.h>

/* A disk is locked whole. Readers lock just this byte, so the two can be told apart. */
#define READERS_OFFSET (INT64_MAX - 1)

/* Such a name may lead to a regular file, but it means the stream, wherever that has got to. */
int output_descriptor(const char *path)
{
	static const char folder[] = "/dev/fd/";
	uint64_t fd;

	if (!strcmp(path, "/dev/stdout") || !strcmp(path, "-"))
		return STDOUT_FILENO;
	if (!strcmp(path, "/dev/stderr"))
		return STDERR_FILENO;
	if (!strncmp(path, folder, strlen(folder)) && parse_number(path + strlen(folder), &fd))
		return MIN(fd, INT_MAX);
	return -1;
}

bool output_is_stream(const char *path)
{
	struct stat status;

	return output_descriptor(path) >= 0 || (!stat(path, &status) && !S_ISREG(status.st_mode));
}

/*
 * Looks at a file, or else at the folder that it would be made in, and returns its name there.
 * Returns NULL for what keeps no bytes that could be lost.
 */
static const char *locate(const char *path, struct stat *status)
{
	char folder[PATH_MAX];
	const char *leaf = split_path(path, folder);
	int fd = output_descriptor(path);

	if (fd >= 0 ? fstat(fd, status) : stat(path, status))
		return stat(folder, status) ? NULL : leaf;
	if (S_ISBLK(status->st_mode))
		*status = (struct stat){ .st_dev = status->st_rdev, .st_mode = S_IFREG };
	return S_ISREG(status->st_mode) ? "" : NULL;
}

static bool same_file(const char *a, const char *b)
{
	struct stat first, second;
	const char *first_leaf = locate(a, &first), *second_leaf = locate(b, &second);

	return first_leaf && second_leaf && first.st_dev == second.st_dev &&
	       first.st_ino == second.st_ino && !strcmp(first_leaf, second_leaf);
}

int output_check_distinct(const char *path, const char *other, const char *role, struct error *err)
{
	int fd = path ? output_descriptor(path) : -1;

	/* It would soon be one of our own files. */
	if (fd >= 0 && fcntl(fd, F_GETFD) < 0)
		return fail(err, EBADF, "%s is not open; have the shell open it, or name a file",
			    path);
	/* Two outputs may follow each other on one stream. */
	if (!path || !other ||
	    (fd >= 0 && output_descriptor(other) >= 0 &&
	     (fcntl(output_descriptor(other), F_GETFL) & O_ACCMODE) == O_WRONLY))
		return 0;
	if (!same_file(path, other))
		return 0;
	if (!strcmp(path, other))
		return fail(err, EINVAL, "cannot overwrite %s: it is %s; choose another name", path,
			    role);
	return fail(err, EINVAL, "cannot overwrite %s: it is %s, %s; choose another name", path,
		    role, other);
}

static ino_t inode_of(const char *path)
{
	struct stat status;

	return stat(path, &status) ? 0 : status.st_ino;
}

/* In a list, each is followed by the file's name. */
struct entry {
	ino_t inode; /* 0 for a file that is yet to be made */
	const char *role;
};

int in_use_add(struct buffer *in_use, const char *path, const char *role, struct error *err)
{
	struct entry entry = { .role = role };

	if (!path)
		return 0;
	entry.inode = inode_of(path);
	if (buffer_append(in_use, &entry, sizeof(entry), err))
		return -1;
	return buffer_append(in_use, path, strlen(path) + 1, err);
}

int in_use_check(const struct buffer *in_use, const char *path, struct error *err)
{
	if (output_check_distinct(path, NULL, NULL, err))
		return -1;
	for (size_t at = 0; at < in_use->size_bytes;) {
		const char *name = (const char *)in_use->data + at + sizeof(struct entry);
		struct entry entry;

		memcpy(&entry, in_use->data + at, sizeof(entry));
		if ((!entry.inode || entry.inode == inode_of(name)) &&
		    output_check_distinct(path, name, entry.role, err))
			return -1;
		at += sizeof(entry) + strlen(name) + 1;
	}
	return 0;
}

void mark_as_being_read(int fd)
{
	struct statfs system;

	/* NFS drops a file from the page cache whenever it is locked. */
	if (!fstatfs(fd, &system) && system.f_type == NFS_SUPER_MAGIC)
		return;
	fcntl(fd, F_OFD_SETLK, &(struct flock){ F_RDLCK, .l_start = READERS_OFFSET, .l_len = 1 });
}

/* Only the kind of lock that thaw and QEMU take counts, which belongs to no one process. */
static int check_locks(int fd, off_t size_bytes, const char *name, struct error *err)
{
	struct flock lock = { F_WRLCK, .l_len = size_bytes };

	if (!fcntl(fd, F_OFD_GETLK, &lock) && lock.l_type != F_UNLCK && lock.l_pid == -1)
		return fail(err, EBUSY,
			    "%s is in use, as a snapshot or as a guest's disk; choose another name",
			    name);
	return 0;
}

int output_check_unused(int fd, const char *name, struct error *err)
{
	return check_locks(fd, 0, name, err);
}

int output_check_replaceable(const char *path, struct error *err)
{
	int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
	int result = check_locks(fd, READERS_OFFSET, path, err);

	close_if_open(fd);
	return result;
}
