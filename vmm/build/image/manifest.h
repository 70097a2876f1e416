/* Finds the image that is meant among those that were saved together, in any of the forms that
 * tools save. */
#pragma once

#include "vmm/build/image/layer.h"
#include "vmm/build/image/saved.h"
#include "vmm/machine/x86/levels.h"

enum saved_form {
	FORM_ANY,
	FORM_DOCKER, /* manifest.json lists images */
	FORM_OCI,    /* index.json does */
};

struct wanted_image {
	enum saved_form form;
	const char *name;	  /* or a number after "@"; NULL if there is to be just one */
	enum cpu_level cpu_level; /* that the guest will be held to */
};

/* Starts as all zeros. Its layers borrow from its JSON, and from the saved files. */
struct manifest {
	json_object *json, *config;
	struct layer layers[MAX_LAYERS];
	size_t layer_count;
};

/* Checks all that it can without reading a layer. Call manifest_free() even if this fails. */
int manifest_find(struct manifest *manifest, struct saved *saved, const struct wanted_image *wanted,
		  struct error *err);
void manifest_free(struct manifest *manifest);

/* The variant of the image that is best for us in an index, or NULL. It borrows from the index. */
const char *manifest_best_variant(json_object *index, enum cpu_level cpu_level);

/* Fails with ENOEXEC unless a configuration is for a platform that the guest can run. */
int manifest_check_platform(json_object *config, const char *name, enum cpu_level cpu_level,
			    struct error *err);
