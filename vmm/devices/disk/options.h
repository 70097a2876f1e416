/* A disk as a user asks for it. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#define MAX_DISKS 8

enum disk_mode {
	DISK_DEFAULT, /* writable for a new machine, and as it was saved for a restored one */
	DISK_WRITABLE,
	DISK_READ_ONLY,
	DISK_COPY_ON_WRITE,
	DISK_UNWRITTEN, /* read-only, unless it was saved as something else: then copy-on-write */
};

struct disk_options {
	const char *path; /* not terminated */
	size_t path_bytes;
	enum disk_mode mode;
	bool may_differ; /* from what it was when the snapshot was taken */
	bool raw;	 /* whatever its first bytes look like */
	bool embed;	 /* each snapshot is to hold all of it */
	bool relabelled; /* its owner is changed for each start, so its ctime means nothing */
	const struct fingerprint *known; /* or NULL: what it has been found to be */
};
