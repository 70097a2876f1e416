#include "restore/migration/tls.h"

#include <ctype.h>
#include <gnutls/gnutls.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "snapshot-format/base/dynamic.h"

/* With a Diffie-Hellman exchange, so that a key that leaks later opens no recording. */
#define PRIORITIES "NORMAL:-VERS-ALL:+VERS-TLS1.3:-KX-ALL:+ECDHE-PSK"
#define IDENTITY   "thaw"

/* clang-format off */
#define FOR_EACH_FUNCTION(apply) \
	apply(init) \
	apply(deinit) \
	apply(priority_set_direct) \
	apply(credentials_set) \
	apply(psk_allocate_client_credentials) \
	apply(psk_set_client_credentials) \
	apply(psk_free_client_credentials) \
	apply(psk_allocate_server_credentials) \
	apply(psk_set_server_credentials_function) \
	apply(psk_free_server_credentials) \
	apply(transport_set_ptr) \
	apply(transport_set_pull_function) \
	apply(transport_set_push_function) \
	apply(handshake_set_timeout) \
	apply(handshake) \
	apply(alert_send_appropriate) \
	apply(record_recv) \
	apply(record_send) \
	apply(strerror) \
	apply(malloc)
/* clang-format on */

/* NOLINTNEXTLINE(bugprone-macro-parentheses): it declares a member */
#define DECLARE(name) typeof(&gnutls_##name) name;
#define LIST(name)    { "gnutls_" #name, &library->name },

struct gnutls {
	FOR_EACH_FUNCTION(DECLARE)
};

struct tls {
	struct gnutls library;
	struct tls_transport transport;
	const struct key *key;
	gnutls_session_t session;
	gnutls_psk_client_credentials_t client;
	gnutls_psk_server_credentials_t server;
};

/* GnuTLS gives its callback no context but the session, and to ask that takes the library. */
static __thread struct tls *shaking;

static int load(struct gnutls *library, struct error *err)
{
	const struct symbol symbols[] = { FOR_EACH_FUNCTION(LIST){ 0 } };

	return dynamic_load("libgnutls.so.30", "libgnutls30", symbols, err);
}

int key_read(struct key *key, const char *path, struct error *err)
{
	uint8_t bytes[4 * MAX_KEY_BYTES], *start = bytes, *end;
	FILE *file = fopen(path, "re");
	struct gnutls library;
	bool whole;

	if (!file)
		return fail_errno(err, "cannot open the key %s", path);
	end = bytes + text_to_plain(bytes, fread(bytes, 1, sizeof(bytes), file));
	whole = feof(file);
	fclose(file);
	if (end - start >= 3 && !memcmp(start, "\xef\xbb\xbf", 3))
		start += 3;
	while (start < end && isspace(*start))
		start++;
	while (start < end && isspace(end[-1]))
		end--;
	key->size_bytes = end - start;
	if (!whole || key->size_bytes < MIN_KEY_BYTES || key->size_bytes > MAX_KEY_BYTES)
		return fail(
			err, EINVAL,
			"a key has %d to %d bytes, and %s is not one; make one with 'head -c 32 /dev/urandom | base64'",
			MIN_KEY_BYTES, MAX_KEY_BYTES, path);
	memcpy(key->bytes, start, key->size_bytes);
	return load(&library, err);
}

static int give_key(gnutls_session_t session, const char *identity, gnutls_datum_t *key)
{
	key->size = shaking->key->size_bytes;
	key->data = (*shaking->library.malloc)(key->size);
	if (key->data)
		memcpy(key->data, shaking->key->bytes, key->size);
	return key->data ? 0 : -1;
}

static int set_credentials(struct tls *tls, bool server)
{
	const struct gnutls *library = &tls->library;
	gnutls_datum_t key = { (unsigned char *)tls->key->bytes, tls->key->size_bytes };
	int code;

	if (server) {
		code = library->psk_allocate_server_credentials(&tls->server);
		if (!code)
			library->psk_set_server_credentials_function(tls->server, give_key);
	} else {
		code = library->psk_allocate_client_credentials(&tls->client) ?:
			       library->psk_set_client_credentials(tls->client, IDENTITY, &key,
								   GNUTLS_PSK_KEY_RAW);
	}
	return code  ?:
		       library->credentials_set(tls->session, GNUTLS_CRD_PSK,
						server ? (void *)tls->server : tls->client);
}

/* There are no certificates, so a handshake that ends well has proved the key. */
static int shake_hands(struct tls *tls, bool server)
{
	const struct gnutls *library = &tls->library;
	int code =
		library->init(&tls->session, (server ? GNUTLS_SERVER : GNUTLS_CLIENT) | GNUTLS_NO_TICKETS) ?:
			library->priority_set_direct(tls->session, PRIORITIES, NULL) ?:
			set_credentials(tls, server);

	if (code)
		return code;
	library->transport_set_ptr(tls->session, tls->transport.context);
	library->transport_set_pull_function(tls->session, tls->transport.pull);
	library->transport_set_push_function(tls->session, tls->transport.push);
	library->handshake_set_timeout(tls->session, 0); /* the transport has its own */
	shaking = tls;
	code = library->handshake(tls->session);
	shaking = NULL;
	if (code)
		library->alert_send_appropriate(tls->session, code);
	return code;
}

struct tls *tls_start(const struct tls_transport *transport, const struct key *key, bool server,
		      struct error *err)
{
	struct tls *tls = allocate(sizeof(*tls), err);
	int code;

	if (!tls || load(&tls->library, err)) {
		free(tls);
		return NULL;
	}
	tls->transport = *transport;
	tls->key = key;
	code = shake_hands(tls, server);
	if (!code)
		return tls;
	error_set(err, EKEYREJECTED,
		  "the TLS handshake failed (%s); check that both sides have the same --key",
		  tls->library.strerror(code));
	tls_free(tls);
	return NULL;
}

void tls_free(struct tls *tls)
{
	if (tls && tls->session)
		tls->library.deinit(tls->session);
	if (tls && tls->client)
		tls->library.psk_free_client_credentials(tls->client);
	if (tls && tls->server)
		tls->library.psk_free_server_credentials(tls->server);
	free(tls);
}

/* For a failure of the transport, errno is still its own. */
static ssize_t translate(ssize_t result)
{
	if (result == GNUTLS_E_PREMATURE_TERMINATION)
		return 0;
	if (result < 0 && result != GNUTLS_E_PULL_ERROR && result != GNUTLS_E_PUSH_ERROR)
		errno = EBADMSG;
	return MAX(result, -1);
}

ssize_t tls_receive(struct tls *tls, void *data, size_t size_bytes)
{
	ssize_t result;

	do
		result = tls->library.record_recv(tls->session, data, size_bytes);
	while (result == GNUTLS_E_AGAIN); /* it was a message of TLS's own */
	return translate(result);
}

ssize_t tls_send(struct tls *tls, const void *data, size_t size_bytes)
{
	return translate(tls->library.record_send(tls->session, data, size_bytes));
}
