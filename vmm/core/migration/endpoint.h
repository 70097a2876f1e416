/* Where a migration goes, and how it is protected on the way. */
#pragma once

#include <netdb.h>

#include "restore/migration/tls.h"
#include "vmm/host/socket.h"

#define DEFAULT_OUTAGE_LIMIT_S 3600
#define MAX_OUTAGE_LIMIT_S     (30 * 86400)

struct endpoint {
	const char *address;
	const char *path; /* of a Unix socket; NULL for TCP */
	char host[NI_MAXHOST], port[8];
	bool has_key;
	struct key key;
};

/* Takes PATH, unix:PATH, HOST:PORT and tcp:HOST:PORT. Borrows the address. */
int endpoint_parse(struct endpoint *endpoint, const char *address, bool has_key, bool plain,
		   struct error *err);

/* Gives up once stop_fd is readable. */
int endpoint_connect(const struct endpoint *endpoint, int stop_fd, struct error *err);
int endpoint_listen(const struct endpoint *endpoint, struct listener *listener, struct error *err);

static inline const struct key *endpoint_key(const struct endpoint *endpoint)
{
	return endpoint->has_key ? &endpoint->key : NULL;
}
