/*
 * The file that a domain is being paged from. libvirt truncates it in place if it is told to save
 * there again, so before that can happen it is copied to memory, and read from there.
 */
#pragma once

#include "snapshot-format/read/snapshot.h"
#include "vmm/host/loop.h"

/* Starts as all zeros. */
struct origin {
	struct byte_source *bytes; /* keeps `fd` open */
	int fd;
	uint64_t offset;    /* of the snapshot */
	bool safe;	    /* nobody can write to what `fd` is now */
	struct watch watch; /* for a break of our lease */
};

/* Finds the descriptor that libvirt passed for a restore, and does not name until later. */
int origin_find_fd(struct error *err);

/* Takes over fd, a file or a pipe, even on failure. The snapshot starts where it stands. */
struct snapshot *origin_open(struct origin *origin, int fd, const char *name, struct loop *loop,
			     struct error *err);

/* Afterwards it does not matter what becomes of the file. */
int origin_make_safe(struct origin *origin, struct error *err);
void origin_close(struct origin *origin);
