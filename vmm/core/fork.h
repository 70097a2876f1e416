/*
 * A fork is a live snapshot that has no name. The guest's process copies what it has
 * written since its restore to a frozen cache, and lends the files that it was restored from. Each
 * child maps all of those, so the children share them, and they go with the last one.
 */
#pragma once

#include "vmm/core/vm.h"

/* Past this many generations, a fork copies the layers of the earlier ones into its own. */
#define MAX_FORK_LAYERS 8

/* It owns its descriptors. */
struct fork_image {
	int state_fd; /* a snapshot of the machine and its disks, but not of its RAM */
	size_t file_count, layer_count;
	struct fork_file {
		int fd; /* -1 for a URL */
		const char *location;
	} files[MAX_CHAIN_LENGTH]; /* the snapshot under the layers and its ancestors, if any */
	struct pin pin;
	int layer_fds[MAX_FORK_LAYERS]; /* the oldest first */
};

void fork_image_close(const struct fork_image *image);

/* The caller sets the operation's hooks. Once it has succeeded, the image is the caller's. */
struct fork {
	struct operation operation;
	struct vm *vm;
	struct fork_image image;
	uint64_t pause_ns, copied_bytes;
};

int fork_start(struct fork *fork, struct vm *vm, struct error *err);

/* Sets a child up, as vm_restore() would. Takes over the descriptors. */
int vm_restore_fork(struct vm *vm, const struct fork_image *image, struct error *err);
