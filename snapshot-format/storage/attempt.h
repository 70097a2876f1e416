/* What range requests and other calls have in common. */
#pragma once

#include "snapshot-format/storage/curl.h"
#include "snapshot-format/storage/http.h"

enum {
	HTTP_OK = 200,
	HTTP_PARTIAL = 206,
	HTTP_UNAUTHORIZED = 401,
	HTTP_FORBIDDEN = 403,
	HTTP_NOT_FOUND = 404,
	HTTP_TIMEOUT = 408,
	HTTP_GONE = 410,
	HTTP_BAD_RANGE = 416,
	HTTP_TOO_MANY = 429,
	HTTP_SERVER_ERRORS = 500,
	HTTP_NOT_IMPLEMENTED = 501,
};

struct attempt {
	struct http *http;
	struct range_request *request; /* or else the next */
	struct http_call *call;
	CURL *handle;
	struct curl_slist *headers;
	struct credentials credentials;
	bool begun, failed;
	bool cut; /* by us, which not every libcurl reports in the same way */
	uint64_t start_ns, end_offset;
	struct error *err;
	char complaint[CURL_ERROR_SIZE];
	char body[1024]; /* the start of that of an error */
	size_t body_bytes;
	bool is_for_login; /* it goes to the URL itself, and not where that once led */
	char shown[AUTHORIZATION_BYTES];
};

#define set(attempt, option, value) \
	(attempt)->http->curl->easy_setopt((attempt)->handle, CURLOPT_##option, value)

int attempt_configure(struct attempt *attempt, const char *url, struct error *err);
int attempt_add_header(struct attempt *attempt, const char *name, const char *value,
		       struct error *err);

/* The rest is for afterwards. */

const char *attempt_header(const struct attempt *attempt, const char *name);
long attempt_status(const struct attempt *attempt);
int attempt_explain_failure(const struct attempt *attempt, CURLcode code, struct error *err);

/* Fails if a registry has refused the login, with EAGAIN if that has been renewed. */
int attempt_check_login(const struct attempt *attempt, struct error *err);
