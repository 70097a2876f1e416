/* Unix stream sockets that have a name in the file system. */
#pragma once

#include <sys/types.h>

#include "snapshot-format/base/util.h"

struct listener {
	int fd; /* non-blocking */
	const char *path;
	dev_t device; /* of the socket's file, to know that it is still ours */
	ino_t inode;
};

#define SOCKET_PRIVATE 0600

/* Replaces a socket that nobody listens on, and nothing else. */
int listener_open(struct listener *listener, const char *path, mode_t mode, struct error *err);

/* Removes the name. Any thread may call this. */
void listener_unlink(const struct listener *listener);

/* `flags` is 0 or SOCK_NONBLOCK. */
int socket_connect(const char *path, int flags, struct error *err);

/* As recv(). A descriptor that comes too replaces *passed_fd, which is closed. */
ssize_t socket_receive(int fd, void *data, size_t size_bytes, int *passed_fd);

/* As send(), with no signal. Unless *passed_fd is -1 it goes too, and becomes -1. */
ssize_t socket_send(int fd, const void *data, size_t size_bytes, int *passed_fd);

/* As close(), but since Linux 6.9 a worker of the kernel's then does what that would wait for. */
void close_in_background(int fd);
