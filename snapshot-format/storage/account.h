/* What `docker login` or `podman login` has stored for a registry. */
#pragma once

#include "snapshot-format/storage/http.h"
#include "snapshot-format/storage/reference.h"

/* Each is empty unless there is one. */
struct account {
	char basic[AUTHORIZATION_BYTES];	 /* the value of a header */
	char refresh_token[AUTHORIZATION_BYTES]; /* for a server of tokens */
};

/* It may run a credential helper. */
int account_find(struct account *account, const struct reference *reference, struct error *err);
