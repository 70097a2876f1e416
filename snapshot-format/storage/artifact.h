/* How a chain is stored in a registry. docs/format.md describes it. */
#pragma once

#include "snapshot-format/base/digest.h"

#define ARTIFACT_MANIFEST_TYPE "application/vnd.oci.image.manifest.v1+json"
#define ARTIFACT_TYPE	       "application/vnd.thaw.snapshot.v1"
#define ARTIFACT_CONFIG_TYPE   "application/vnd.thaw.snapshot.config.v1+json"
#define ARTIFACT_PART_TYPE     "application/vnd.thaw.snapshot.part.v1"

/* On each layer: the digest of the snapshot file that it is a part of. */
#define ARTIFACT_ANNOTATION "thaw.snapshot.digest"

#define MAX_ARTIFACT_PARTS 1024

struct artifact_part {
	struct digest file, blob;
	uint64_t size_bytes;
};
