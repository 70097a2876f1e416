/* Checks bytes against a digest that an image gives, such as "sha256:" and 64 hexadecimal digits.
 */
#pragma once

#include "vmm/build/image/libraries.h"

/* All zeros is one that takes anything. */
struct digest {
	gnutls_hash_hd_t handle;
	const char *hex;
};

/* Returns its digits, or NULL unless it is a well-formed SHA-256 or SHA-512. `text` may be NULL. */
const char *digest_hex(const char *text);

/* For such a text, which it borrows, or for NULL. */
int digest_start(struct digest *digest, const char *text, struct error *err);
void digest_add(struct digest *digest, const void *data, size_t size_bytes);

/* Returns whether the bytes have matched, and frees it. It may be called again. */
bool digest_end(struct digest *digest);
