/* The keys that sign requests to S3, found where AWS's own tools look first. */
#pragma once

#include <limits.h>

#include "snapshot-format/base/util.h"

/* All zeros for none, as for a public bucket. */
struct credentials {
	char id[256], secret[256], token[8192];
};

/* Of the shared credentials file, which may not exist. Returns whether the user has named it. */
bool credentials_path(char path[PATH_MAX]);

/* From the environment, or else from the shared credentials file. */
int credentials_find(struct credentials *credentials, struct error *err);

/* Takes whatever whole keys the file has now, if any. */
void credentials_refresh(struct credentials *credentials);
