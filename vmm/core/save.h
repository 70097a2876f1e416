/* Writes a snapshot of a machine that is running. */
#pragma once

#include "vmm/core/vm.h"

/* The strings may be NULL for a whole snapshot that is going to a stream. */
struct save_request {
	const char *path;
	bool diff;
	const char *parent; /* where the baseline is now, if it has moved */
	bool live;
	bool is_transient; /* see spec.h */
	enum compression compression;
};

struct save_result {
	struct snapshot_totals totals;
	uint64_t pause_ns;
	bool is_diff;
	char note[1024]; /* why it holds more than was asked for, or empty */
};

/* The caller sets the operation's hooks. It holds the machine for as long as it has to. */
struct save {
	struct operation operation;
	struct guest_files *files;
	struct output *output; /* NULL unless it is in progress */
	struct save_request request;
	struct save_result result;
	atomic_bool cancelled;
};

/* Takes over the output, even on failure, and commits it. Borrows the request's strings. */
int save_start(struct save *save, struct vm *vm, struct output *output,
	       const struct save_request *request, struct error *err);

/* It then fails with ECANCELED, unless all of it has been written. */
void save_cancel(struct save *save);

/*
 * For a diff: leaves out the embedded disks that its parent's chain holds. If that is out of reach
 * and NULL, it is taken to hold those that the guest was restored with.
 */
void save_leave_images_to(struct snapshot_spec *spec, struct snapshot *parent);
