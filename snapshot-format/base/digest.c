#include "snapshot-format/base/digest.h"

#include <ctype.h>
#include <nettle/base64.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>

#include "snapshot-format/base/dynamic.h"

#define BLANKS " \t\r\n"

/* A library is one for the whole process. */
static struct {
	bool is_loaded;
	typeof(&nettle_sha256_init) begin;
	typeof(&nettle_sha256_update) add;
	void (*end)(struct sha256_ctx *context, size_t size_bytes, uint8_t *digest);
	typeof(&nettle_base64_encode_raw) encode;
} nettle;

int digest_load(struct error *err)
{
	const struct symbol symbols[] = {
		{ "nettle_sha256_init", &nettle.begin },
		{ "nettle_sha256_update", &nettle.add },
		{ "nettle_sha256_digest", &nettle.end },
		{ "nettle_base64_encode_raw", &nettle.encode },
		{ 0 },
	};

	return dynamic_load_once(&nettle.is_loaded, "libnettle.so.8", "libnettle8", symbols, err);
}

void hasher_begin(struct hasher *hasher)
{
	nettle.begin(&hasher->context);
}

void hasher_add(struct hasher *hasher, const void *data, size_t size_bytes)
{
	if (size_bytes)
		nettle.add(&hasher->context, size_bytes, data);
}

struct digest hasher_end(struct hasher *hasher)
{
	struct digest digest;

	nettle.end(&hasher->context, sizeof(digest.bytes), digest.bytes);
	return digest;
}

struct digest digest_of(const void *data, size_t size_bytes)
{
	struct hasher hasher;

	hasher_begin(&hasher);
	hasher_add(&hasher, data, size_bytes);
	return hasher_end(&hasher);
}

void base64_of(char *text, const char *plain)
{
	nettle.encode(text, strlen(plain), (const uint8_t *)plain);
	text[BASE64_ENCODE_RAW_LENGTH(strlen(plain))] = '\0';
}

struct digest_text digest_format(const struct digest *digest)
{
	struct digest_text result;
	char *next = stpcpy(result.text, DIGEST_PREFIX);

	for (size_t i = 0; i < DIGEST_BYTES; i++)
		next += sprintf(next, "%02x", digest->bytes[i]);
	return result;
}

bool digest_parse(const char *text, struct digest *digest)
{
	text += strspn(text, BLANKS);
	if (!strncasecmp(text, DIGEST_PREFIX, strlen(DIGEST_PREFIX)))
		text += strlen(DIGEST_PREFIX);
	for (size_t i = 0; i < DIGEST_BYTES; i++, text += 2) {
		if (!isxdigit((unsigned char)text[0]) || !isxdigit((unsigned char)text[1]))
			return false;
		digest->bytes[i] = strtoul((char[]){ text[0], text[1], 0 }, NULL, 16);
	}
	return !text[strspn(text, BLANKS)];
}
