/* TLS 1.3 with a key that both sides have, through GnuTLS, which is loaded on first use. */
#pragma once

#include "snapshot-format/base/util.h"

#define MIN_KEY_BYTES 16
#define MAX_KEY_BYTES 1024

struct key {
	size_t size_bytes;
	uint8_t bytes[MAX_KEY_BYTES];
};

/* White space around the key, and a byte order mark, are no part of it. Loads GnuTLS too. */
int key_read(struct key *key, const char *path, struct error *err);

/* These block, and work like recv() and send(). */
struct tls_transport {
	ssize_t (*pull)(void *context, void *data, size_t size_bytes);
	ssize_t (*push)(void *context, const void *data, size_t size_bytes);
	void *context;
};

struct tls;

/* Borrows the key. Fails with EKEYREJECTED unless the peer has it too. */
struct tls *tls_start(const struct tls_transport *transport, const struct key *key, bool server,
		      struct error *err);

/* It may be NULL. */
void tls_free(struct tls *tls);

/* One thread may receive while another sends. A record that is not genuine fails with EBADMSG. */
ssize_t tls_receive(struct tls *tls, void *data, size_t size_bytes);
ssize_t tls_send(struct tls *tls, const void *data, size_t size_bytes);
