/* Writes a snapshot of a machine that is running. */
#pragma once

#include "vmm/machine/saved-machine.h"
#include "vmm/session/baseline.h"

/* The strings may be NULL for a whole snapshot that is going to a stream. */
struct save_request {
	const char *path;
	bool diff;
	const char *parent; /* where the baseline is now, if it has moved */
	bool live;
	enum compression compression;
};

/* The files of a guest. They belong to whoever is saving it. */
struct guest_files {
	struct baseline origin;	    /* that it was restored from */
	struct baseline latest;	    /* that it has been saved to since, and not rewound past */
	struct chain_options moved; /* as its restore was given them */
	struct buffer in_use; /* inputs, disks, parents and outputs, which no output may replace */
};

struct save_result {
	struct snapshot_totals totals;
	uint64_t pause_ns;
	bool is_diff;
	char note[1024]; /* why it holds more than was asked for, or empty */
};

/* Holds the machine for as long as it has to, and commits the output. */
int machine_save(struct machine *machine, struct guest_files *files, struct output *output,
		 const struct save_request *request, const struct progress *progress,
		 struct save_result *result, struct error *err);

/* Fails unless the machine's RAM is all its own to read. */
int machine_check_settled(const struct machine *machine, struct error *err);
