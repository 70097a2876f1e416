/* One attempt at one range request. */
#pragma once

#include <stdatomic.h>

#include "snapshot-format/storage/credentials.h"
#include "snapshot-format/storage/url.h"

/* Which object a server has, as far as it says. */
struct version {
	uint64_t size_bytes;
	uint64_t tag; /* a checksum of its ETag, or else of its time */
};

/* An object on a server. Any number of threads may ask for parts of it. */
struct http {
	const struct curl *curl;
	char name[URL_BYTES];
	char url[URL_BYTES];
	bool s3;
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
