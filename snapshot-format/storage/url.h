/* The text of http://, https://, s3:// and docker:// locations. Each `out` has room for URL_BYTES.
 */
#pragma once

#include "snapshot-format/base/util.h"

#define URL_BYTES 8192

bool url_is_remote(const char *location);
bool url_is_s3(const char *location);
bool url_is_registry(const char *location);

/* Whether HOST[:PORT], up to any slash, is this machine. */
bool url_host_is_loopback(const char *host);

/* Whether what is sent to it has TLS, or stays on this machine. */
bool url_is_private(const char *url);

/* Without any password or query, so that it may be shown and stored. */
void url_name(const char *location, char *out);

/* Gives USER:PASSWORD, unescaped. Returns false if the URL has none. */
bool url_login(const char *url, char *out);

/* The location of a relative path, from the folder of another. It is on the same host. */
int url_join(const char *location, const char *path, char *out, struct error *err);

/* What to ask for over HTTP. For s3:// that depends on the environment. */
int url_for_http(const char *location, char *out, struct error *err);

const char *s3_region(void);

/* The last part of a URL that has no query, unescaped as far as a name of a file can be. */
void url_file_name(const char *location, char *out);
