#include "vmm/host/socket.h"

#include <string.h>
#include <strings.h>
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

int socket_connect(const char *path, int flags, struct error *err)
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

static int remove_if_stale(const char *path, struct error *err)
{
	struct stat status;
	int fd;

	if (lstat(path, &status))
		return 0;
	if (!S_ISSOCK(status.st_mode))
		return fail(err, EEXIST, "%s exists and is not a socket; choose another path",
			    path);
	fd = socket_connect(path, SOCK_NONBLOCK, err);
	close_if_open(fd);
	if (fd >= 0 || err->code != ECONNREFUSED)
		return fail(err, EADDRINUSE,
			    "%s is in use; stop what listens there, or choose another path", path);
	unlink(path);
	return 0;
}

/* As in 127.0.0.1:4444, :4444, localhost:4444 and tcp:HOST:4444. */
static bool is_network_address(const char *path)
{
	const char *colon = strrchr(path, ':');
	uint64_t port;

	return colon && !strchr(path, '/') && parse_number(colon + 1, &port) &&
	       (path + strspn(path, "0123456789.") == colon || *path == '[' ||
		!strncasecmp(path, "localhost:", strlen("localhost:")) ||
		!strncasecmp(path, "tcp:", strlen("tcp:")));
}

int listener_open(struct listener *listener, const char *path, mode_t mode, struct error *err)
{
	struct sockaddr_un address;
	struct stat status;
	int fd;

	if (is_network_address(path))
		return fail(
			err, EINVAL,
			"'%s' is a network address, and this takes the path of a Unix socket; give one such as vm.sock",
			path);
	fd = new_socket(path, SOCK_NONBLOCK, &address, err);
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

union rights {
	struct cmsghdr header;
	char room[CMSG_SPACE(sizeof(int))];
};

ssize_t socket_receive(int fd, void *data, size_t size_bytes, int *passed_fd)
{
	struct iovec part = { data, size_bytes };
	union rights rights;
	/* There is room for just one. The kernel closes any more. */
	struct msghdr message = { .msg_iov = &part,
				  .msg_iovlen = 1,
				  .msg_control = &rights,
				  .msg_controllen = CMSG_LEN(sizeof(int)) };
	ssize_t got = recvmsg(fd, &message, MSG_CMSG_CLOEXEC);

	if (got >= 0 && message.msg_controllen >= CMSG_LEN(sizeof(int)) &&
	    rights.header.cmsg_type == SCM_RIGHTS) {
		close_if_open(*passed_fd);
		memcpy(passed_fd, CMSG_DATA(&rights.header), sizeof(int));
	}
	return got;
}

ssize_t socket_send(int fd, const void *data, size_t size_bytes, int *passed_fd)
{
	union rights rights = { .room = "" };
	struct iovec part = { (void *)data, size_bytes };
	struct msghdr message = { .msg_iov = &part,
				  .msg_iovlen = 1,
				  .msg_control = &rights,
				  .msg_controllen = *passed_fd < 0 ? 0 : sizeof(rights) };
	ssize_t sent;

	rights.header.cmsg_len = CMSG_LEN(sizeof(int));
	rights.header.cmsg_level = SOL_SOCKET;
	rights.header.cmsg_type = SCM_RIGHTS;
	memcpy(CMSG_DATA(&rights.header), passed_fd, sizeof(int));
	sent = sendmsg(fd, &message, MSG_NOSIGNAL);
	if (sent > 0)
		*passed_fd = -1;
	return sent;
}

/*
 * The descriptor goes in the queue of a socket that only its own queue refers to. Closing any other
 * socket starts the garbage collector, which finds that cycle and drops the last reference.
 */
void close_in_background(int fd)
{
	int pair[2] = { -1, -1 };

	if (!socketpair(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0, pair)) {
		socket_send(pair[0], "", 1, &(int){ pair[1] });
		socket_send(pair[0], "", 1, &(int){ fd });
	}
	close(fd);
	close_if_open(pair[1]);
	close_if_open(pair[0]);
}
