/* Has skopeo fetch an image from a registry or a local store, with the user's logins and policy. */
#pragma once

#include "vmm/build/image/scratch.h"
#include "vmm/host/json.h"
#include "vmm/machine/x86/levels.h"

/* Whether a text names an image in such a place, as skopeo does. */
bool registry_is_meant(const char *reference);

/* Its configuration, if that can be had for much less than all of it. It has not been checked. */
json_object *registry_peek(const char *reference, const struct scratch *scratch);

/* Returns a descriptor of the folder, in the scratch one, that has its manifest and its blobs. */
int registry_fetch(const char *reference, enum cpu_level cpu_level, const struct scratch *scratch,
		   struct error *err);
