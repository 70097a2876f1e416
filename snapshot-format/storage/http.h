/* One attempt at one request. */
#pragma once

#include <stdatomic.h>

#include "snapshot-format/storage/credentials.h"
#include "snapshot-format/storage/url.h"

/* Which object a server has, as far as it says. */
struct version {
	uint64_t size_bytes;
	uint64_t tag; /* a checksum of its ETag, or else of its time */
};

#define AUTHORIZATION_BYTES (16 * KIB)

/* What a registry wants to be shown. Any thread may call these. */
struct login {
	/* Gives the value of the header for a URL, or an empty string. */
	void (*show)(struct login *login, const char *url, char value[AUTHORIZATION_BYTES]);
	/* After a 401 for that value. Succeeds if there is another to try. */
	int (*renew)(struct login *login, const char *shown, const char *challenge,
		     struct error *err);
	void (*accepted)(struct login *login);
	atomic_bool has_reached; /* the registry has answered at least once */
};

/* An object on a server. Any number of threads may ask for parts of it. */
struct http {
	const struct curl *curl;
	char name[URL_BYTES];
	char url[URL_BYTES];
	bool s3;
	struct login *login;   /* may be NULL; the owner sets it */
	atomic_bool abandoned; /* requests fail with ECANCELED, even those under way */

	/* Under the lock. */
	pthread_mutex_t lock;
	struct credentials credentials;
	char detour[URL_BYTES]; /* where it last redirected to, or empty */
	bool redirects_matter;	/* so none is skipped */
};

#define FROM_THE_END UINT64_MAX

struct range_request {
	uint64_t offset;     /* or FROM_THE_END */
	uint64_t size_bytes; /* less comes only if the object ends first */
	/* Is given the bytes in order, with the rest filled in. A failure ends the request. */
	int (*take)(struct range_request *request, const void *data, size_t size_bytes,
		    struct error *err);

	struct version version;
	uint64_t next_offset;
	unsigned int retry_after_s;
};

int http_open(struct http *http, const char *location, struct error *err);
void http_close(struct http *http);

/*
 * Fails with EAGAIN if another try may work, with EHOSTUNREACH if it may but there was no server,
 * and with EKEYEXPIRED if it may once somebody has renewed the credentials.
 */
int http_get(struct http *http, struct range_request *request, struct error *err);

/* Any other request. It follows redirects only if it is a GET. */
struct http_call {
	const char *method;
	struct {
		const char *name, *value; /* unused with no name */
	} headers[2];
	uint64_t body_bytes;
	/* Each is optional. The first gives bytes of the body. */
	int (*give)(struct http_call *call, void *data, size_t size_bytes, uint64_t offset,
		    struct error *err);
	/* It is given those of a 200 in order. Without it, they go in `answer`, up to 4 MiB. */
	int (*take)(struct http_call *call, const void *data, size_t size_bytes, uint64_t offset,
		    struct error *err);

	long status;
	unsigned int retry_after_s;
	struct buffer answer;	  /* ends with a NUL, which is not counted; the caller frees it */
	char location[URL_BYTES]; /* resolved; empty if there is none */
	char range[48];
};

/* Fails as http_get() does, but any status is a success unless it says to try again. */
int http_call(struct http *http, struct http_call *call, struct error *err);
