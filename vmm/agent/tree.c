/* Snapshots hold old agents, so the stream can only gain kinds of entries. */
#include "vmm/agent/tree.h"

#include <ctype.h>
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <search.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define PIECE_BYTES (64 * 1024)

/* Each level holds a descriptor. */
#define MAX_DEPTH 256

/* Files with several names, whose paths are remembered. */
#define MAX_LINKED 100000

/* A name follows, and then the text. The first entry's name is ignored. */
struct member {
	uint32_t kind;
	uint32_t mode;
	int64_t modified_s;
	uint32_t number; /* unless 0, by which a later hard link names this file */
	uint16_t name_bytes, text_bytes;
};
_Static_assert(sizeof(struct member) == 24, "");

enum kind {
	KIND_FILE = 1, /* pieces follow, each after its size (4), until a size of 0 */
	KIND_FOLDER,   /* entries follow, until KIND_END */
	KIND_END,
	KIND_LINK, /* the text is its target */
	KIND_HARD_LINK,
	KIND_FIFO,
};

/* As a piece's size: the file could not be read to its end, and the sender has said so. */
#define PIECE_FAILED UINT32_MAX

struct walk {
	FILE *stream;
	const struct tree_options *options;
	bool is_whole;
	bool is_broken;	     /* the stream is of no more use */
	char path[PATH_MAX]; /* of the entry in hand */
	char piece[PIECE_BYTES];
	uint32_t linked_count;
	void *inodes;  /* the sender's: a tree of struct inode */
	char **linked; /* the receiver's: their paths */
};

static bool complain(struct walk *walk, const char *verb, const char *reason)
{
	char text[PATH_MAX + 256];

	snprintf(text, sizeof(text), "cannot %s %s: %s", verb, walk->path,
		 reason ?: strerror(errno));
	for (char *c = text; *c; c++)
		*c = iscntrl((unsigned char)*c) ? '?' : *c;
	walk->options->complain(text);
	return walk->is_whole = false;
}

/* Returns where to cut the path afterwards, or 0 if it would be too long. */
static size_t descend(struct walk *walk, const char *name, unsigned int depth)
{
	size_t length = strlen(walk->path);

	if (depth > MAX_DEPTH || length + strlen(name) + 2 > sizeof(walk->path))
		return complain(walk, "copy all of",
				"it is over 256 folders or 4 KiB of path deep");
	snprintf(walk->path + length, sizeof(walk->path) - length, "/%s", name);
	return length;
}

/* Sending. */

struct inode {
	dev_t device;
	ino_t inode;
	uint32_t number;
};

static int by_inode(const void *left, const void *right)
{
	const struct inode *one = left, *other = right;

	if (one->device != other->device)
		return one->device < other->device ? -1 : 1;
	return (one->inode > other->inode) - (one->inode < other->inode);
}

static void put(struct walk *walk, const void *bytes, size_t size_bytes)
{
	walk->is_broken |= fwrite(bytes, 1, size_bytes, walk->stream) != size_bytes;
}

static void put_entry(struct walk *walk, struct member entry, enum kind kind, const char *name,
		      const char *text)
{
	entry.kind = kind;
	entry.name_bytes = strlen(name);
	entry.text_bytes = strlen(text);
	put(walk, &entry, sizeof(entry));
	put(walk, name, entry.name_bytes);
	put(walk, text, entry.text_bytes);
}

/* Gives its number, and returns whether it has been sent before. */
static bool was_sent(struct walk *walk, const struct stat *status, uint32_t *number)
{
	struct inode key = { status->st_dev, status->st_ino, walk->linked_count + 1 }, *copy;
	struct inode **found = status->st_nlink > 1 ? tfind(&key, &walk->inodes, by_inode) : NULL;

	if (found) {
		*number = (*found)->number;
		return true;
	}
	if (status->st_nlink < 2 || walk->linked_count == MAX_LINKED ||
	    !(copy = malloc(sizeof(key))))
		return false;
	*copy = key;
	if (tsearch(copy, &walk->inodes, by_inode))
		*number = ++walk->linked_count;
	else
		free(copy);
	return false; /* NOLINT(clang-analyzer-unix.Malloc): the tree has it */
}

static void send_pieces(struct walk *walk, int fd)
{
	ssize_t size_bytes;

	do {
		size_bytes = read(fd, walk->piece, sizeof(walk->piece));
		if (size_bytes < 0)
			complain(walk, "read", NULL);
		put(walk, &(uint32_t){ size_bytes < 0 ? PIECE_FAILED : (uint32_t)size_bytes },
		    sizeof(uint32_t));
		if (size_bytes > 0)
			put(walk, walk->piece, size_bytes);
	} while (size_bytes > 0 && !walk->is_broken);
}

static void send_entry(struct walk *walk, int at, const char *path, const char *name,
		       unsigned int depth);

/* NOLINTNEXTLINE(misc-no-recursion): to MAX_DEPTH */
static void send_folder(struct walk *walk, DIR *folder, unsigned int depth)
{
	const struct dirent *file;

	while (!walk->is_broken && (errno = 0, file = readdir(folder))) {
		size_t length;

		if (!strcmp(file->d_name, ".") || !strcmp(file->d_name, ".."))
			continue;
		length = descend(walk, file->d_name, depth + 1);
		if (!length)
			continue;
		send_entry(walk, dirfd(folder), file->d_name, file->d_name, depth + 1);
		walk->path[length] = '\0';
	}
	if (!walk->is_broken && errno)
		complain(walk, "list", NULL);
	put_entry(walk, (struct member){ 0 }, KIND_END, "", "");
}

/* NOLINTNEXTLINE(misc-no-recursion): likewise */
static void send_contents(struct walk *walk, int fd, const struct stat *status, struct member entry,
			  const char *name, unsigned int depth)
{
	DIR *folder;

	if (S_ISREG(status->st_mode)) {
		bool is_link = was_sent(walk, status, &entry.number);

		put_entry(walk, entry, is_link ? KIND_HARD_LINK : KIND_FILE, name, "");
		if (!is_link)
			send_pieces(walk, fd);
	} else if ((folder = fdopendir(fd))) {
		put_entry(walk, entry, KIND_FOLDER, name, "");
		send_folder(walk, folder, depth);
		closedir(folder);
		return;
	} else {
		complain(walk, "list", NULL);
	}
	close(fd);
}

/* NOLINTNEXTLINE(misc-no-recursion): likewise */
static void send_entry(struct walk *walk, int at, const char *path, const char *name,
		       unsigned int depth)
{
	struct member entry = { 0 };
	struct stat status;
	ssize_t length;
	int fd;

	if (fstatat(at, path, &status, AT_SYMLINK_NOFOLLOW)) {
		complain(walk, "read", NULL);
		return;
	}
	entry.mode = status.st_mode & ALLPERMS;
	entry.modified_s = status.st_mtime;
	if (S_ISFIFO(status.st_mode)) {
		put_entry(walk, entry, KIND_FIFO, name, "");
	} else if (S_ISLNK(status.st_mode) &&
		   (length = readlinkat(at, path, walk->piece, PATH_MAX - 1)) > 0) {
		walk->piece[length] = '\0';
		put_entry(walk, entry, KIND_LINK, name, walk->piece);
	} else if (!S_ISREG(status.st_mode) && !S_ISDIR(status.st_mode)) {
		complain(walk, "copy", "it is a socket or a device");
	} else if ((fd = openat(at, path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC)) >= 0) {
		send_contents(walk, fd, &status, entry, name, depth);
	} else {
		complain(walk, "read", NULL);
	}
}

bool tree_send(FILE *stream, const char *path, const struct tree_options *options)
{
	struct walk walk = { stream, options, .is_whole = true };

	snprintf(walk.path, sizeof(walk.path), "%s", path);
	send_entry(&walk, AT_FDCWD, path, "", 0);
	tdestroy(walk.inodes, free);
	return !fflush(stream) && walk.is_whole && !walk.is_broken;
}

/* Receiving. The first failure to write ends it. */

static bool get(struct walk *walk, void *bytes, size_t size_bytes)
{
	if (fread(bytes, 1, size_bytes, walk->stream) == size_bytes)
		return true;
	return complain(walk, "copy to", "the other side has stopped");
}

static bool refuse(struct walk *walk)
{
	return complain(walk, "copy to", "the other side has sent something that is no file");
}

static bool get_text(struct walk *walk, char *text, size_t size_bytes, size_t room_bytes)
{
	if (size_bytes >= room_bytes)
		return refuse(walk);
	text[size_bytes] = '\0';
	return get(walk, text, size_bytes) && (strlen(text) == size_bytes || refuse(walk));
}

/* Leaves its text in walk->piece. */
static bool get_entry(struct walk *walk, struct member *entry, char name[NAME_MAX + 1])
{
	return get(walk, entry, sizeof(*entry)) &&
	       get_text(walk, name, entry->name_bytes, NAME_MAX + 1) &&
	       get_text(walk, walk->piece, entry->text_bytes, PATH_MAX);
}

static mode_t mode_of(const struct walk *walk, const struct member *entry)
{
	return entry->mode & (walk->options->is_trusted ? ALLPERMS : ACCESSPERMS | S_ISVTX);
}

static bool set_facts(struct walk *walk, int fd, const struct member *entry)
{
	const struct timespec times[] = { { .tv_nsec = UTIME_OMIT },
					  { .tv_sec = entry->modified_s } };
	const struct tree_options *options = walk->options;

	if ((options->sets_owner && fchown(fd, options->uid, options->gid)) ||
	    fchmod(fd, mode_of(walk, entry)) || futimens(fd, times))
		return complain(walk, "set the mode of", NULL);
	return true;
}

static bool is_zero(const char *bytes, size_t size_bytes)
{
	return !*bytes && !memcmp(bytes, bytes + 1, size_bytes - 1);
}

/* Zeros become holes. */
static bool receive_pieces(struct walk *walk, int fd)
{
	uint32_t size_bytes;

	for (off_t offset = 0; get(walk, &size_bytes, sizeof(size_bytes)); offset += size_bytes) {
		if (!size_bytes)
			return !ftruncate(fd, offset) || complain(walk, "write", NULL);
		if (size_bytes > sizeof(walk->piece))
			return size_bytes == PIECE_FAILED ?
				       complain(walk, "copy to", "its source could not be read") :
				       refuse(walk);
		if (!get(walk, walk->piece, size_bytes))
			break;
		errno = ENOSPC; /* for a write that is short */
		if (!is_zero(walk->piece, size_bytes) &&
		    pwrite(fd, walk->piece, size_bytes, offset) != size_bytes)
			return complain(walk, "write", NULL);
	}
	return false;
}

static bool remember(struct walk *walk, uint32_t number)
{
	if (number != walk->linked_count + 1 || number > MAX_LINKED)
		return refuse(walk);
	walk->linked = walk->linked ?: calloc(MAX_LINKED, sizeof(*walk->linked));
	if (!walk->linked || !(walk->linked[walk->linked_count] = strdup(walk->path)))
		return complain(walk, "copy to", NULL);
	walk->linked_count++;
	return true;
}

static bool make_file(struct walk *walk, int at, const char *name, const struct member *entry)
{
	int fd = openat(at, name, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
	bool is_made;

	if (fd < 0)
		return complain(walk, "create", NULL);
	is_made = receive_pieces(walk, fd) && set_facts(walk, fd, entry);
	if (close(fd) && is_made)
		return complain(walk, "write", NULL);
	return is_made && (!entry->number || remember(walk, entry->number));
}

/* A remembered path leads through folders that we have entered, and no folder is ever replaced. */
static bool make_other(struct walk *walk, int at, const char *name, const struct member *entry)
{
	const struct tree_options *options = walk->options;
	int result;

	if (entry->kind == KIND_LINK)
		result = symlinkat(walk->piece, at, name);
	else if (entry->kind == KIND_FIFO)
		result = mkfifoat(at, name, 0600) || fchmodat(at, name, mode_of(walk, entry), 0);
	else if (entry->kind == KIND_HARD_LINK && entry->number &&
		 entry->number <= walk->linked_count)
		return !linkat(AT_FDCWD, walk->linked[entry->number - 1], at, name, 0) ||
		       complain(walk, "link", NULL);
	else
		return refuse(walk);
	if (!result && options->sets_owner)
		result = fchownat(at, name, options->uid, options->gid, AT_SYMLINK_NOFOLLOW);
	return !result || complain(walk, "create", NULL);
}

static bool is_link_or_fifo(int at, const char *name)
{
	struct stat status;

	return !fstatat(at, name, &status, AT_SYMLINK_NOFOLLOW) &&
	       (S_ISLNK(status.st_mode) || S_ISFIFO(status.st_mode));
}

/* It gets its name once it is whole. So nothing is written through a link that had that name. */
static bool replace(struct walk *walk, int at, const char *name, const struct member *entry)
{
	char interim[32];
	struct stat old;
	bool is_made;

	/* A link is replaced, unless it is such as /dev/stdout. */
	if (!fstatat(at, name, &old, 0) && !S_ISREG(old.st_mode) && !S_ISDIR(old.st_mode) &&
	    (entry->kind == KIND_FILE || !is_link_or_fifo(at, name)))
		return complain(walk, "replace", "it is a device, a socket or a pipe");
	snprintf(interim, sizeof(interim), ".thaw-cp-%d", getpid());
	unlinkat(at, interim, 0);
	is_made = entry->kind == KIND_FILE ? make_file(walk, at, interim, entry) :
					     make_other(walk, at, interim, entry);
	if (is_made && renameat(at, interim, at, name))
		is_made = complain(walk, "replace", NULL);
	if (strcmp(interim, name) != 0)
		unlinkat(at, interim, 0);
	return is_made;
}

static bool receive_entry(struct walk *walk, int at, const char *name, const struct member *entry,
			  unsigned int depth);

/* NOLINTNEXTLINE(misc-no-recursion): to MAX_DEPTH */
static bool receive_contents(struct walk *walk, int fd, unsigned int depth)
{
	char name[NAME_MAX + 1] = "";
	struct member entry;

	while (get_entry(walk, &entry, name)) {
		size_t length;

		if (entry.kind == KIND_END)
			return true;
		if (!*name || strchr(name, '/') || !strcmp(name, ".") || !strcmp(name, ".."))
			return refuse(walk);
		length = descend(walk, name, depth + 1);
		if (!length || !receive_entry(walk, fd, name, &entry, depth + 1))
			break;
		walk->path[length] = '\0';
	}
	return false;
}

/* A folder that was there keeps its mode and its owner. NOLINTNEXTLINE(misc-no-recursion) */
static bool receive_entry(struct walk *walk, int at, const char *name, const struct member *entry,
			  unsigned int depth)
{
	bool is_new, is_made;
	int fd;

	if (entry->kind != KIND_FOLDER)
		return replace(walk, at, name, entry);
	is_new = !mkdirat(at, name, 0700);
	if (!is_new && errno != EEXIST)
		return complain(walk, "create", NULL);
	fd = openat(at, name,
		    O_RDONLY | O_DIRECTORY | O_CLOEXEC |
			    (walk->options->is_trusted ? 0 : O_NOFOLLOW));
	if (fd < 0)
		return complain(walk, "enter",
				errno == ENOTDIR || errno == ELOOP ?
					"a file or a link is in the way" :
					NULL);
	is_made = receive_contents(walk, fd, depth) && (!is_new || set_facts(walk, fd, entry));
	close(fd);
	return is_made;
}

/* An earlier copy may have made it. */
static bool ends_in_link(const char *path, char *room)
{
	size_t length = strlen(path);
	struct stat status;

	memcpy(room, path, length + 1);
	while (length > 1 && (room[length - 1] == '/' || !strcmp(room + length - 2, "/.")))
		room[--length] = '\0';
	return !lstat(room, &status) && S_ISLNK(status.st_mode);
}

/* Opens the folder that the tree goes in, and gives its name there. Room is as in walk->path. */
static int open_place(struct walk *walk, const char **name, char *room, const struct member *entry)
{
	int fd = open(walk->path, O_PATH | O_DIRECTORY | O_CLOEXEC);
	size_t length = strlen(walk->path);
	char *slash;

	if (fd >= 0) {
		if (!walk->options->is_trusted && ends_in_link(walk->path, room))
			complain(walk, "enter", "it is a link; give the path that it leads to");
		else if (descend(walk, *name, 0))
			return fd;
		close(fd);
		return -1;
	}
	if (length && walk->path[length - 1] == '/' && entry->kind != KIND_FOLDER) {
		complain(walk, "enter", NULL);
		return -1;
	}
	while (length > 1 && walk->path[length - 1] == '/')
		walk->path[--length] = '\0';
	slash = strrchr(memcpy(room, walk->path, length + 1), '/');
	*name = slash ? slash + 1 : room;
	if (slash)
		*slash = '\0';
	fd = open(!slash ? "." : slash == room ? "/" : room, O_PATH | O_DIRECTORY | O_CLOEXEC);
	if (fd < 0)
		complain(walk, "create", NULL);
	return fd;
}

bool tree_receive(FILE *stream, const char *path, const char *name,
		  const struct tree_options *options)
{
	struct walk walk = { stream, options, .is_whole = true };
	char room[PATH_MAX];
	struct member entry;
	int first = getc(stream), at;

	/* A sender that has nothing has said why. */
	if (first == EOF || ungetc(first, stream) == EOF)
		return false;
	snprintf(walk.path, sizeof(walk.path), "%s", path);
	at = get_entry(&walk, &entry, room) ? open_place(&walk, &name, room, &entry) : -1;
	if (at < 0)
		return false;
	receive_entry(&walk, at, name, &entry, 0);
	close(at);
	while (walk.linked_count)
		free(walk.linked[--walk.linked_count]);
	free(walk.linked);
	return walk.is_whole;
}
