#include "snapshot-format/base/file.h"

#include <fcntl.h>
#include <spawn.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/param.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "snapshot-format/base/text.h"

const char *split_path(const char *path, char folder[PATH_MAX])
{
	const char *slash = strrchr(path, '/'), *leaf = slash ? slash + 1 : path;

	snprintf(folder, PATH_MAX, "%.*s.", (int)(leaf - path), path);
	return leaf;
}

void close_if_open(int fd)
{
	if (fd >= 0)
		close(fd);
}

int accept_sparingly(int listen_fd, int flags, unsigned int spared)
{
	int next = fcntl(listen_fd, F_DUPFD_CLOEXEC, 0);
	struct rlimit limit;

	close_if_open(next);
	if (next < 0 || getrlimit(RLIMIT_NOFILE, &limit) ||
	    (rlim_t)next + MIN(spared, limit.rlim_cur / 4) >= limit.rlim_cur) {
		errno = EMFILE;
		return -1;
	}
	return accept4(listen_fd, NULL, NULL, flags | SOCK_CLOEXEC);
}

bool is_shortage(int code)
{
	return code == EMFILE || code == ENFILE || code == ENOBUFS || code == ENOMEM;
}

const char *temporary_folder(void)
{
	return variable("TMPDIR") ?: "/var/tmp"; /* /tmp is often RAM */
}

int temporary_file(struct error *err)
{
	const char *folder = temporary_folder();
	int fd = open(folder, O_TMPFILE | O_RDWR | O_CLOEXEC, 0600);

	return fd < 0 ?
		       fail_errno(err,
				  "cannot make a temporary file in %s, the folder that TMPDIR sets",
				  folder) :
		       fd;
}

int scratch_file(bool large, struct error *err)
{
	int fd = large ? temporary_file(err) : memfd_create("thaw", MFD_CLOEXEC);

	return fd < 0 && !large ? fail_errno(err, "cannot make a file in memory") : fd;
}

bool write_all_at(int fd, const void *data, size_t size_bytes, uint64_t offset)
{
	for (size_t done = 0; done < size_bytes;) {
		ssize_t written = TEMP_FAILURE_RETRY(
			pwrite(fd, (const char *)data + done, size_bytes - done, offset + done));

		if (written < 0)
			return false;
		done += written;
	}
	return true;
}

int run_filter(char *const *words, int from_fd, int to_fd, uint64_t limit_bytes, struct error *err)
{
	posix_spawn_file_actions_t actions;
	int status;
	pid_t pid;

	posix_spawn_file_actions_init(&actions);
	posix_spawn_file_actions_adddup2(&actions, from_fd, STDIN_FILENO);
	posix_spawn_file_actions_adddup2(&actions, to_fd, STDOUT_FILENO);
	errno = posix_spawnp(&pid, *words, &actions, NULL, words, environ);
	status = errno ? fail_errno(err, "cannot run %s", *words) : 0;
	posix_spawn_file_actions_destroy(&actions);
	if (status)
		return -1;
	/* This fails only if the limit is lower already, or the program is done. */
	prlimit(pid, RLIMIT_FSIZE, &(struct rlimit){ limit_bytes, limit_bytes }, NULL);
	if (TEMP_FAILURE_RETRY(waitpid(pid, &status, 0)) < 0 || status)
		return fail(err, EIO, "%s failed; its own message is above", *words);
	return 0;
}
