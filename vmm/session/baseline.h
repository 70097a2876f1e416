/* The snapshot that a guest was last saved to or restored from: the parent of its next diff. */
#pragma once

#include "snapshot-format/snapshot.h"

/* All zeros is none. */
struct baseline {
	struct parent_facts facts; /* owns the name */
	uint64_t stamp; /* of the file, to know that it is still the same without opening it */
	struct buffer ancestors; /* for in_use_check() */
};

int baseline_from_snapshot(struct baseline *baseline, const struct snapshot *snapshot,
			   struct error *err);

/*
 * Makes the link of a diff that is to go to `path`, and starts *next, which baseline_advance()
 * takes. `moved_to` may be NULL.
 */
int baseline_link(const struct baseline *baseline, const char *moved_to, const char *path,
		  struct buffer *link, struct baseline *next, struct error *err);

/* Once a snapshot has been written. Takes over *next, which is all zeros unless it was a diff. */
void baseline_advance(struct baseline *baseline, struct baseline *next, const char *path,
		      const uint8_t *ram_id);

void baseline_free(struct baseline *baseline);
