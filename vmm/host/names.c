#include "vmm/host/names.h"

#include <ctype.h>
#include <dirent.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "snapshot-format/storage/in-use.h"

#define LOCK_SUFFIX ".lock"

#define FOLDER_BYTES (PATH_MAX - 2 * MAX_NAME_BYTES)

struct path {
	char text[PATH_MAX];
};

bool name_is_valid(const char *text)
{
	size_t length = 0;

	while (isalnum((unsigned char)text[length]) ||
	       (length && text[length] && strchr("_.-", text[length])))
		length++;
	return length && length <= MAX_NAME_BYTES && !text[length];
}

static bool is_ours(const char *folder, struct stat *status)
{
	return !lstat(folder, status) && S_ISDIR(status->st_mode) && status->st_uid == geteuid();
}

/* After `su`, the variable may still name another user's folder. */
static int find_folder(char folder[FOLDER_BYTES], struct error *err)
{
	const char *runtime = variable("XDG_RUNTIME_DIR");
	struct stat status;

	if (runtime && *runtime == '/' && !stat(runtime, &status) && status.st_uid == geteuid())
		snprintf(folder, FOLDER_BYTES, "%s/thaw", runtime);
	else
		snprintf(folder, FOLDER_BYTES, "/tmp/thaw-%u", geteuid());
	if (mkdir(folder, 0700) && errno != EEXIST)
		return fail_errno(err, "cannot make %s for names (see XDG_RUNTIME_DIR)", folder);
	if (!is_ours(folder, &status) || status.st_mode & 077)
		return fail(
			err, EPERM,
			"%s is not private to this user; remove it, or set XDG_RUNTIME_DIR to a folder of your own",
			folder);
	return 0;
}

static void set_paths(struct name *name, const char *folder, const char *text)
{
	*name = (struct name){ 0 };
	snprintf(name->text, sizeof(name->text), "%.*s", MAX_NAME_BYTES, text);
	snprintf(name->socket, sizeof(name->socket), "%.*s/%s.sock", FOLDER_BYTES, folder,
		 name->text);
	snprintf(name->log, sizeof(name->log), "%.*s/%s.log", FOLDER_BYTES, folder, name->text);
}

int name_prepare(struct name *name, const char *text, struct error *err)
{
	char folder[FOLDER_BYTES];

	if (!name_is_valid(text))
		return fail(
			err, EINVAL,
			"'%.200s' is no name; use up to %d letters, digits and _ . -, starting with a letter or a digit",
			text, MAX_NAME_BYTES);
	if (find_folder(folder, err))
		return -1;
	set_paths(name, folder, text);
	return 0;
}

static struct path path_with(const struct name *name, const char *suffix)
{
	struct path path;

	snprintf(path.text, sizeof(path.text), "%.*s%s", (int)(strlen(name->log) - strlen(".log")),
		 name->log, suffix);
	return path;
}

/* The lock goes last, since it is what a sweep looks for. */
static void remove_files(const struct name *name)
{
	unlink(name->socket);
	unlink(name->log);
	unlink(path_with(name, ".log" OLD_LOG_SUFFIX).text);
	unlink(path_with(name, LOCK_SUFFIX).text);
}

/* Claims and sweeps take turns. Close the descriptor to end one. */
static int take_turn(const char *folder, struct error *err)
{
	int fd = open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);

	if (fd >= 0 && !TEMP_FAILURE_RETRY(flock(fd, LOCK_EX)))
		return fd;
	error_set_errno(err, "cannot lock %s", folder);
	close_if_open(fd);
	return -1;
}

/* A lock of this kind is not inherited by a pool's guests, and tells who has it. */
static bool read_entry(const struct name *name, struct name_entry *entry)
{
	int fd = open(path_with(name, LOCK_SUFFIX).text, O_RDONLY | O_CLOEXEC);
	struct flock lock = { .l_type = F_WRLCK };
	struct stat status;
	bool is_held = fd >= 0 && !fcntl(fd, F_GETLK, &lock) && lock.l_type != F_UNLCK;

	*entry = (struct name_entry){ .pid = lock.l_pid };
	memcpy(entry->text, name->text, sizeof(entry->text));
	if (is_held && !fstat(fd, &status) &&
	    read(fd, entry->origin, sizeof(entry->origin) - 1) >= 0)
		entry->start = status.st_mtime;
	close_if_open(fd);
	return is_held;
}

bool name_is_taken(const struct name *name)
{
	struct name_entry entry;

	return read_entry(name, &entry);
}

int name_check_free(const struct name *name, struct error *err)
{
	if (name_is_taken(name))
		return fail(err, EEXIST,
			    "the name '%s' is taken; choose another, or run 'thaw stop %s'",
			    name->text, name->text);
	return 0;
}

static int link_unless_same(const char *target, const char *path, struct error *err)
{
	char folder[PATH_MAX], real[PATH_MAX], whole[2 * PATH_MAX];
	const char *last;

	if (!target || !strcmp(target, path))
		return 0;
	last = split_path(target, folder);
	if (!realpath(folder, real))
		return fail_errno(err, "cannot find the folder of %s", target);
	snprintf(whole, sizeof(whole), "%s/%s", real, last);
	return symlink(whole, path) ? fail_errno(err, "cannot make %s", path) : 0;
}

static int create_lock(struct name *name, const char *origin, struct error *err)
{
	struct path path = path_with(name, LOCK_SUFFIX);
	int fd = open(path.text, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);

	if (fd >= 0 && write_all_at(fd, origin, strlen(origin), 0) &&
	    !fcntl(fd, F_SETLK, &(struct flock){ .l_type = F_WRLCK })) {
		name->lock_fd = fd;
		return 0;
	}
	error_set_errno(err, "cannot make %s", path.text);
	close_if_open(fd);
	return -1;
}

int name_claim(struct name *name, const char *origin, const char *socket, const char *console,
	       struct error *err)
{
	char folder[PATH_MAX];
	int turn, result;

	split_path(name->socket, folder);
	turn = take_turn(folder, err);
	if (turn < 0)
		return -1;
	result = name_check_free(name, err);
	if (!result) {
		remove_files(name);
		result = create_lock(name, origin, err);
	}
	close(turn);
	if (result || link_unless_same(socket, name->socket, err))
		return -1;
	return console && output_is_stream(console) ? 0 : link_unless_same(console, name->log, err);
}

void name_release(const struct name *name)
{
	if (name->lock_fd)
		remove_files(name);
}

static int is_lock(const struct dirent *file)
{
	const char *suffix = strrchr(file->d_name, '.');

	return suffix && !strcmp(suffix, LOCK_SUFFIX);
}

static int by_text(const void *left, const void *right)
{
	return strverscmp(((const struct name_entry *)left)->text,
			  ((const struct name_entry *)right)->text);
}

int names_list(struct buffer *entries, struct error *err)
{
	char folder[FOLDER_BYTES];
	int turn = find_folder(folder, err) ? -1 : take_turn(folder, err);
	struct dirent **files = NULL;
	struct name_entry entry;
	int count, result = 0;
	struct name name;

	if (turn < 0)
		return -1;
	count = scandir(folder, &files, is_lock, NULL);
	if (count < 0)
		result = fail_errno(err, "cannot list %s", folder);
	for (int i = 0; i < count; i++) {
		*strrchr(files[i]->d_name, '.') = '\0';
		set_paths(&name, folder, files[i]->d_name);
		if (!read_entry(&name, &entry))
			remove_files(&name);
		else if (!result)
			result = buffer_append(entries, &entry, sizeof(entry), err);
		free(files[i]);
	}
	free(files);
	close(turn);
	if (entries->size_bytes)
		qsort(entries->data, entries->size_bytes / sizeof(entry), sizeof(entry), by_text);
	return result;
}

void name_rotate_log(const char *path, int fd)
{
	struct stat log, messages;
	char old[PATH_MAX + 1];
	int fresh;

	if (fstat(fd, &log) || log.st_size < (off_t)NAME_LOG_BYTES)
		return;
	snprintf(old, sizeof(old), "%s" OLD_LOG_SUFFIX, path);
	renameat(AT_FDCWD, path, AT_FDCWD, old);
	fresh = open(path, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);
	if (fresh < 0)
		return;
	if (!fstat(STDERR_FILENO, &messages) && messages.st_dev == log.st_dev &&
	    messages.st_ino == log.st_ino)
		dup3(fresh, STDERR_FILENO, 0);
	dup3(fresh, fd, O_CLOEXEC);
	close(fresh);
}
