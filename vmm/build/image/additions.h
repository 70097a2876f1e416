/* The files that thaw adds to a guest's own. */
#pragma once

#include "vmm/build/image/kit.h"
#include "vmm/build/image/tree.h"

#define OUR_FOLDER ".thaw"

/* Clears the places that the kernel and the agent need, and gives the tree an empty OUR_FOLDER. */
int additions_make_room(struct tree *tree, struct error *err);

/* For a root disk, which may be read-only: the files that the agent mounts its own versions over.
 */
int additions_for_disk(struct tree *tree, struct error *err);

/* Makes the agent /init, and gives it the drivers. The tree must have OUR_FOLDER. */
int additions_add_agent(struct tree *tree, const struct kit *kit, struct error *err);

/* Has a clone reseed Python, Node.js and OpenSSL. `programs` is the agent's tree, or the disk's. */
int additions_add_runtimes(struct tree *tree, struct tree *programs, const struct kit *kit,
			   struct error *err);

/* Adds a file to OUR_FOLDER, with a copy of some bytes. `bytes` may be NULL for none. */
struct node *additions_add_note(struct tree *tree, const char *name, const struct buffer *bytes,
				struct error *err);
