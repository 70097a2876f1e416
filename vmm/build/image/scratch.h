/* A folder for temporary files, which goes when we do, even if we are killed. */
#pragma once

#include <sys/types.h>

#include "snapshot-format/base/util.h"

/* All zeros is none. */
struct scratch {
	char path[PATH_MAX - 32];
	pid_t sweeper;
	int life_fd; /* the folder lasts while any process has this, so children inherit it */
};

/* In TMPDIR. There must be no other thread yet. */
int scratch_make(struct scratch *scratch, struct error *err);

/* Waits until it has gone. */
void scratch_remove(struct scratch *scratch);
