/* The files of a saved image, by name: those of a folder, or of a tar file that is not compressed.
 */
#pragma once

#include "vmm/build/image/stream.h"
#include "vmm/build/image/tree.h"
#include "vmm/host/json.h"

#define MAX_JSON_BYTES	(16 * MIB)
#define MAX_JSON_VALUES 200000 /* in all files together; each may take a KiB of memory */

/* The caller sets the first four. */
struct saved {
	const char *name;	 /* for messages */
	int fd;			 /* of the folder or the tar file */
	const struct tree *tree; /* of the tar file; NULL for a folder */
	const struct node *top;

	struct buffer opened; /* descriptors */
	uint64_t json_values;
};

/* Closes the blobs that it has given. */
void saved_close(struct saved *saved);

bool saved_has(struct saved *saved, const char *path);
int saved_find(struct saved *saved, const char *path, struct blob *blob, struct error *err);

/* `digest` may be NULL. */
json_object *saved_read_json(struct saved *saved, const char *path, const char *digest,
			     struct error *err);

/* For what is not as the specifications have it. */
int saved_refuse(const struct saved *saved, const char *what, struct error *err);
