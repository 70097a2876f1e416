/* SHA-256, from Nettle, which is loaded on first use. */
#pragma once

#include <nettle/sha2.h>
#include <string.h>

#include "snapshot-format/base/util.h"

#define DIGEST_BYTES  32
#define DIGEST_PREFIX "sha256:"

/* All zeros stands for that of something which is not there. */
struct digest {
	uint8_t bytes[DIGEST_BYTES];
};

/* What a snapshot must have as its digest. */
struct pin {
	bool is_set;
	struct digest digest;
};

struct digest_text {
	char text[sizeof(DIGEST_PREFIX) + 2 * (size_t)DIGEST_BYTES];
};

static inline bool digest_equals(const struct digest *one, const struct digest *other)
{
	return !memcmp(one, other, sizeof(*one));
}

static inline bool digest_is_none(const struct digest *digest)
{
	return digest_equals(digest, &(struct digest){ 0 });
}

struct digest_text digest_format(const struct digest *digest);

/* Takes sha256:HEX, or HEX alone, in either case and with any blanks around it. */
bool digest_parse(const char *text, struct digest *digest);

/* This must have succeeded before any of the rest is called. */
int digest_load(struct error *err);

struct hasher {
	struct sha256_ctx context;
};

void hasher_begin(struct hasher *hasher);
void hasher_add(struct hasher *hasher, const void *data, size_t size_bytes);
struct digest hasher_end(struct hasher *hasher);

struct digest digest_of(const void *data, size_t size_bytes);

/* Base64 comes with it. `text` has room for 4 bytes for each 3 and for a NUL. */
void base64_of(char *text, const char *plain);
