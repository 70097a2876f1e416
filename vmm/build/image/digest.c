#include "vmm/build/image/digest.h"

#include <stdio.h>
#include <string.h>

#define PREFIX_BYTES 7
#define SHA256_BYTES 32
#define SHA512_BYTES 64

const char *digest_hex(const char *text)
{
	size_t size_bytes;

	if (text && !strncmp(text, "sha256:", PREFIX_BYTES))
		size_bytes = SHA256_BYTES;
	else if (text && !strncmp(text, "sha512:", PREFIX_BYTES))
		size_bytes = SHA512_BYTES;
	else
		return NULL;
	text += PREFIX_BYTES;
	return strspn(text, "0123456789abcdef") == 2 * size_bytes && !text[2 * size_bytes] ? text :
											     NULL;
}

int digest_start(struct digest *digest, const char *text, struct error *err)
{
	*digest = (struct digest){ .hex = digest_hex(text) };
	if (digest->hex &&
	    lib.gnutls_hash_init(&digest->handle, strlen(digest->hex) / 2 == SHA256_BYTES ?
							  GNUTLS_DIG_SHA256 :
							  GNUTLS_DIG_SHA512))
		return fail(err, ENOTSUP,
			    "GnuTLS cannot compute a digest; check its configuration");
	return 0;
}

void digest_add(struct digest *digest, const void *data, size_t size_bytes)
{
	if (digest->handle)
		lib.gnutls_hash(digest->handle, data, size_bytes);
}

bool digest_end(struct digest *digest)
{
	char hex[2 * SHA512_BYTES + 1];
	uint8_t sum[SHA512_BYTES];

	if (!digest->handle)
		return true;
	lib.gnutls_hash_deinit(digest->handle, sum);
	digest->handle = NULL;
	for (size_t i = 0; i < strlen(digest->hex) / 2; i++)
		sprintf(hex + 2 * i, "%02x", sum[i]);
	return !strcmp(hex, digest->hex);
}
