#include "vmm/socket.h"

#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

static int new_socket(const char *path, int flags, struct sockaddr_un *address, struct error *err)
{
	size_t length = strlen(path);
	int fd;

	if (!length || length >= sizeof(address->sun_path))
		return fail(
			err, ENAMETOOLONG,
			"a socket's path has 1 to %zu bytes, and '%s' has %zu; use a shorter or a relative one",
			sizeof(address->sun_path) - 1, path, length);
	*address = (struct sockaddr_un){ .sun_family = AF_UNIX };
	memcpy(address->sun_path, path, length);
	fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | flags, 0);
	return fd < 0 ? fail_errno(err, "cannot create a socket") : fd;
}

static int connect_with(const char *path, int flags, struct error *err)
{
	struct sockaddr_un address;
	int fd = new_socket(path, flags, &address, err);

	if (fd < 0 || !connect(fd, (struct sockaddr *)&address, sizeof(address)))
		return fd;
	if (errno == ENOENT || errno == ECONNREFUSED)
		error_set(
			err, errno,
			"nothing is listening on %s; give the path that a running thaw got as --control",
			path);
	else
		error_set_errno(err, "cannot connect to %s", path);
	close(fd);
	return -1;
}

int socket_connect(const char *path, struct error *err)
{
	return connect_with(path, 0, err);
}

static int remove_if_stale(const char *path, struct error *err)
{
	struct stat status;
	int fd;

	if (lstat(path, &status))
		return 0;
	if (!S_ISSOCK(status.st_mode))
		return fail(err, EEXIST, "%s exists and is not a socket; choose another path",
			    path);
	fd = connect_with(path, SOCK_NONBLOCK, err);
	close_if_open(fd);
	if (fd >= 0 || err->code != ECONNREFUSED)
		return fail(err, EADDRINUSE,
			    "%s is in use; stop what listens there, or choose another path", path);
	unlink(path);
	return 0;
}

int listener_open(struct listener *listener, const char *path, mode_t mode, struct error *err)
{
	struct sockaddr_un address;
	struct stat status;
	int fd = new_socket(path, SOCK_NONBLOCK, &address, err);

	if (fd < 0 || remove_if_stale(path, err))
		goto fail;
	/* bind() takes the mode from the socket, so the name is never more open than was asked. */
	if (fchmod(fd, SOCKET_PRIVATE) || bind(fd, (struct sockaddr *)&address, sizeof(address)) ||
	    listen(fd, SOMAXCONN) || (mode != SOCKET_PRIVATE && chmod(path, mode)) ||
	    lstat(path, &status)) {
		error_set_errno(err, "cannot listen on %s", path);
		goto fail;
	}
	*listener = (struct listener){ fd, path, status.st_dev, status.st_ino };
	return 0;

fail:
	close_if_open(fd);
	return -1;
}

void listener_unlink(const struct listener *listener)
{
	struct stat status;

	if (listener->path && !lstat(listener->path, &status) &&
	    status.st_dev == listener->device && status.st_ino == listener->inode)
		unlink(listener->path);
}
