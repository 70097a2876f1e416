/* One version of an object on a server, fetched through whatever trouble can be outlasted. */
#pragma once

#include "snapshot-format/storage/http.h"

/* A snapshot ends with its footers, whose checksums cover all the rest. */
#define SEAL_BYTES 256

struct object {
	struct http http;
	unsigned int patience_s;
	atomic_bool reached;	 /* the server has answered at least once */
	atomic_bool no_suffixes; /* it takes no range that counts from the end */

	/* Set by object_pin(). */
	uint64_t size_bytes;
	uint64_t seal; /* a checksum of its last SEAL_BYTES */
	uint64_t tag;  /* 0 if the server gives none */
	atomic_bool tags_vary;
	bool sealed; /* it does end as a snapshot, so the seal tells it from any other */
};

/* Call object_close() afterwards, even if this fails. */
int object_open(struct object *object, const char *location, struct error *err);
void object_close(struct object *object);

/* A part of whatever version is there now. */
struct sample {
	struct buffer bytes;
	uint64_t offset;
	struct version version;
};

/* `offset` may be FROM_THE_END. Free the bytes afterwards, even if this fails. */
int object_sample(struct object *object, uint64_t offset, uint64_t size_bytes,
		  struct sample *sample, struct error *err);

/* From now on the object is the one that this sample is the end of. */
void object_pin(struct object *object, const struct sample *end);

/* Fails with ESTALE if another has taken its place. */
int object_confirm(struct object *object, struct error *err);

/* Gives `take` each byte of a range once and in order, and none of another version. */
int object_fetch(struct object *object, uint64_t offset, uint64_t size_bytes,
		 void (*take)(void *context, const uint8_t *data, size_t size_bytes), void *context,
		 struct error *err);

/* Makes one call of a URL. Unless `is_once`, it outlasts what a fetch would. */
int object_call(const char *url, struct login *login, struct http_call *call, bool is_once,
		struct error *err);
