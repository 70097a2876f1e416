/* Checks bytes against a digest that an image gives, such as "sha256:" and 64 hexadecimal digits.
 */
#pragma once

#include "vmm/build/image/libraries.h"

/* All zeros is one that takes anything. */
struct blob_check {
	gnutls_hash_hd_t handle;
	const char *hex;
};

/* Returns its digits, or NULL unless it is a well-formed SHA-256 or SHA-512. `text` may be NULL. */
const char *digest_hex(const char *text);

/* For such a text, which it borrows, or for NULL. */
int blob_check_start(struct blob_check *check, const char *text, struct error *err);
void blob_check_add(struct blob_check *check, const void *data, size_t size_bytes);

/* Returns whether the bytes have matched, and frees it. It may be called again. */
bool blob_check_end(struct blob_check *check);
