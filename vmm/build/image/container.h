/* A container image or a root file system, from wherever the user has it. */
#pragma once

#include "vmm/build/image/manifest.h"
#include "vmm/build/image/scratch.h"
#include "vmm/build/image/settings.h"

struct container {
	char path[PATH_MAX]; /* of the source, less any oci: in front and name behind */
	struct settings settings;
	struct tree tree;
	struct tar_contents contents;

	struct scratch scratch;
	struct layer whole;	/* the source itself, if it is a tar file */
	struct tree saved_tree; /* the files of that, if it turns out to be a saved image */
	struct saved saved;
	struct manifest manifest;
	struct wanted_image wanted;
	bool has_layers, is_unfetched;
};

/* Where a source is, as far as its name tells. Fails if there is no such thing. */
int container_locate(const char *source, char path[PATH_MAX], struct wanted_image *wanted,
		     struct error *err);

/* Reads its settings, and as little else as it can. "-" is standard input. */
struct container *container_open(const char *source, enum cpu_level cpu_level, struct error *err);

/* Then gives its tree every file, and checks the digests. `contents` copies those of tar files. */
int container_unpack(struct container *image, struct error *err);

/* It may be NULL. */
void container_close(struct container *image);
