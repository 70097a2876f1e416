/* Confines this thread, and those that it starts later, to some files. */
#pragma once

#include "snapshot-format/base/util.h"

/* The version of the kernel's Landlock, or 0 if it has none. */
int landlock_version(void);

struct landlock {
	int fd; /* -1 without Landlock, when the rest does nothing */
	uint64_t handled;
};

enum landlock_right {
	LANDLOCK_READ_ONE, /* a file, and never a folder */
	LANDLOCK_READ_ALL, /* a file, or all under a folder */
	LANDLOCK_USE_DEVICE,
};

int landlock_begin(struct landlock *landlock, struct error *err);

/* A path that is NULL, or is not there, is passed over. */
void landlock_allow(struct landlock *landlock, const char *path, enum landlock_right right);

/* Files that are open already stay usable. Since Linux 6.12, it can signal no other process either.
 */
int landlock_enter(struct landlock *landlock, struct error *err);
