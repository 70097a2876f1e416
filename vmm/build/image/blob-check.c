#include "vmm/build/image/blob-check.h"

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

int blob_check_start(struct blob_check *check, const char *text, struct error *err)
{
	*check = (struct blob_check){ .hex = digest_hex(text) };
	if (check->hex &&
	    lib.gnutls_hash_init(&check->handle, strlen(check->hex) / 2 == SHA256_BYTES ?
							 GNUTLS_DIG_SHA256 :
							 GNUTLS_DIG_SHA512))
		return fail(err, ENOTSUP,
			    "GnuTLS cannot compute a digest; check its configuration");
	return 0;
}

void blob_check_add(struct blob_check *check, const void *data, size_t size_bytes)
{
	if (check->handle)
		lib.gnutls_hash(check->handle, data, size_bytes);
}

bool blob_check_end(struct blob_check *check)
{
	char hex[2 * SHA512_BYTES + 1];
	uint8_t sum[SHA512_BYTES];

	if (!check->handle)
		return true;
	lib.gnutls_hash_deinit(check->handle, sum);
	check->handle = NULL;
	for (size_t i = 0; i < strlen(check->hex) / 2; i++)
		sprintf(hex + 2 * i, "%02x", sum[i]);
	return !strcmp(hex, check->hex);
}
