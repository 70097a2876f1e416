/* The snapshot that a guest's state descends from most directly: the parent of its next diff. */
#pragma once

#include "snapshot-format/read/snapshot.h"

/* All zeros is none. */
struct baseline {
	struct parent_facts facts; /* owns the name */
	char *location;		   /* to open it by: a URL's name lacks its secrets */
	uint64_t stamp; /* of an image of libvirt's, which a confined process cannot unpack again */
	struct buffer ancestors; /* for in_use_check() */
};

int baseline_from_snapshot(struct baseline *baseline, const struct snapshot *snapshot,
			   struct error *err);

/* Where a user has said that files of its chain are now. */
struct moves {
	const char *last; /* may be NULL */
	struct chain_options older;
};

/*
 * Makes the link of a diff that is to go to `path`, and starts *next, which baseline_advance()
 * takes. Fails with ENOLINK, and says which file it is, if that diff could not be restored.
 */
int baseline_link(const struct baseline *baseline, const struct moves *moves, const char *path,
		  struct buffer *link, struct baseline *next, struct error *err);

/* Once a snapshot has been written. Takes over *next, which is all zeros unless it was a diff. */
void baseline_advance(struct baseline *baseline, struct baseline *next, const char *path,
		      const uint8_t *ram_id);

/* Leaves it as none. */
void baseline_free(struct baseline *baseline);

/* The files of a guest. They belong to whoever is saving it. */
struct guest_files {
	struct baseline origin;	    /* that it was restored from */
	struct baseline latest;	    /* that it has been saved to since, and not rewound past */
	struct chain_options moved; /* as its restore was given them */
	struct buffer in_use; /* inputs, disks, parents and outputs, which no output may replace */
};

/* The parent of its next diff. */
const struct baseline *guest_files_baseline(const struct guest_files *files);

/* For a guest that no longer descends from what it has been saved to. */
void guest_files_reset(struct guest_files *files);
void guest_files_free(struct guest_files *files);
