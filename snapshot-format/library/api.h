/* What the two halves of libthaw's public interface share. */
#pragma once

#include <thaw/snapshot.h>

#include "snapshot-format/read/snapshot.h"

struct thaw_snapshot {
	struct page_source *pages;
	struct snapshot *file; /* NULL for a raw image */
};

/* Passes an error on if result is not 0, and returns result. */
int api_result(int result, const struct error *err, struct thaw_error *error);
