/* Unix stream sockets that have a name in the file system. */
#pragma once

#include <sys/types.h>

#include "snapshot-format/util.h"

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

int socket_connect(const char *path, struct error *err);
