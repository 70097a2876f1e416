/* One repository of a registry, and the login to it. The OCI distribution specification has the
 * API. */
#pragma once

#include "snapshot-format/storage/http.h"
#include "snapshot-format/storage/reference.h"

struct repository;

/*
 * It lasts as long as the process, and so do its account and its token. A process that is confined
 * later, or forked, needs them, and could not run a credential helper.
 */
struct repository *repository_get(const struct reference *reference, bool pushes,
				  struct error *err);

struct login *repository_login(struct repository *repository);

/* `rest` is such as "blobs/uploads/". */
void repository_url(struct repository *repository, const char *rest, char url[URL_BYTES]);

/* As object_call(), for that URL. */
int repository_call(struct repository *repository, const char *rest, struct http_call *call,
		    struct error *err);

/* Fails, and says what a status means that was not expected. `doing` is such as "read". */
int repository_refuse(const struct reference *reference, const char *doing,
		      const struct http_call *call, struct error *err);

/* Gives a manifest's text, with a NUL after it, and sets its digest in the reference. */
int repository_read_manifest(struct repository *repository, struct reference *reference,
			     struct buffer *text, struct error *err);
