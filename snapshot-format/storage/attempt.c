#include "snapshot-format/storage/attempt.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "snapshot-format/base/version.h"

#define SILENCE_LIMIT_S 5L
#define MAX_REDIRECTS	5L
#define BUFFER_BYTES	(256L * 1024)

const char *attempt_header(const struct attempt *attempt, const char *name)
{
	struct curl_header *found;

	return attempt->http->curl->easy_header(attempt->handle, name, 0, CURLH_HEADER, -1,
						&found) ?
		       NULL :
		       found->value;
}

long attempt_status(const struct attempt *attempt)
{
	long status = 0;

	attempt->http->curl->easy_getinfo(attempt->handle, CURLINFO_RESPONSE_CODE, &status);
	return status;
}

static bool was_sent(const struct attempt *attempt)
{
	long size_bytes = 0;

	attempt->http->curl->easy_getinfo(attempt->handle, CURLINFO_REQUEST_SIZE, &size_bytes);
	return size_bytes;
}

int attempt_add_header(struct attempt *attempt, const char *name, const char *value,
		       struct error *err)
{
	struct curl_slist *longer = NULL;
	char *line;

	if (asprintf(&line, "%s: %.*s", name, (int)strcspn(value, "\r\n"), value) >= 0) {
		longer = attempt->http->curl->slist_append(attempt->headers, line);
		free(line);
	}
	attempt->headers = longer ?: attempt->headers;
	set(attempt, HTTPHEADER, attempt->headers);
	return longer ? 0 : fail(err, ENOMEM, "libcurl is out of memory; free some");
}

int attempt_explain_failure(const struct attempt *attempt, CURLcode code, struct error *err)
{
	const char *name = attempt->http->name, *why = attempt->http->curl->easy_strerror(code);

	switch (code) {
	case CURLE_ABORTED_BY_CALLBACK:
		if (!attempt->http->abandoned)
			return fail(err, EAGAIN, "no data came");
		return fail(err, ECANCELED, "reading %s was cancelled", name);
	case CURLE_PEER_FAILED_VERIFICATION:
	case CURLE_SSL_CACERT_BADFILE:
		return fail(
			err, EKEYREJECTED,
			"cannot trust the server of %s (%s); if its authority is a private one, name that file in SSL_CERT_FILE",
			name, attempt->complaint);
	case CURLE_URL_MALFORMAT:
	case CURLE_TOO_MANY_REDIRECTS:
		return fail(err, EINVAL, "cannot read %s (%s); check the URL", name, why);
	case CURLE_UNSUPPORTED_PROTOCOL:
		return fail(
			err, EPROTO,
			"%s leads to something other than HTTP, or from https to plain http; check the URL",
			name);
	case CURLE_COULDNT_RESOLVE_HOST:
	case CURLE_COULDNT_RESOLVE_PROXY:
	case CURLE_COULDNT_CONNECT:
	case CURLE_SSL_CONNECT_ERROR:
		return fail(err, EHOSTUNREACH, "%s", why);
	case CURLE_OPERATION_TIMEDOUT:
		return fail(err, was_sent(attempt) ? EAGAIN : EHOSTUNREACH, "%s", why);
	case CURLE_GOT_NOTHING:
	case CURLE_HTTP2:
	case CURLE_HTTP2_STREAM:
	case CURLE_OUT_OF_MEMORY:
	case CURLE_PARTIAL_FILE:
	case CURLE_PROXY:
	case CURLE_RECV_ERROR:
	case CURLE_SEND_ERROR:
		return fail(err, EAGAIN, "%s", why);
	default:
		/* Unless a server had a part in it, it would only happen again. */
		if (was_sent(attempt))
			return fail(err, EAGAIN, "%s", why);
		return fail(err, EINVAL, "libcurl refuses to ask for %s (%s); %s", name,
			    *attempt->complaint ? attempt->complaint : why,
			    attempt->http->s3 ?
				    "use a key with no . or .. in it, or a presigned URL" :
				    "check the URL and any proxy");
	}
}

/* libcurl leaves this header out when a redirect leads to another host or port. */
static int show_login(struct attempt *attempt, const char *url, struct error *err)
{
	struct login *login = attempt->http->login;

	attempt->is_for_login = login && url == attempt->http->url;
	if (attempt->is_for_login)
		login->show(login, url, attempt->shown);
	return *attempt->shown ? attempt_add_header(attempt, "Authorization", attempt->shown, err) :
				 0;
}

int attempt_configure(struct attempt *attempt, const char *url, struct error *err)
{
	const char *authorities = (attempt->http->s3 ? variable("AWS_CA_BUNDLE") : NULL) ?:
					  variable("SSL_CERT_FILE")			 ?:
					  variable("CURL_CA_BUNDLE");
	char login[URL_BYTES];

	/* A redirect may not leave TLS. */
	if (set(attempt, REDIR_PROTOCOLS_STR,
		strncasecmp(url, "https:", strlen("https:")) != 0 ? "http,https" : "https") ||
	    set(attempt, URL, url) || (authorities && set(attempt, CAINFO, authorities)))
		return fail(err, ENOTSUP,
			    "this libcurl lacks options that thaw needs; use 7.87 or later");
	/* Or else the system's authorities would count too. NULL may mean the default. */
	if (authorities)
		set(attempt, CAPATH, "/dev/null");
	/* Left in the URL, libcurl 8.14 would drop it at a redirect, even within the server. */
	if (url_login(url, login))
		set(attempt, USERPWD, login);
	set(attempt, PROTOCOLS_STR, "http,https");
	set(attempt, MAXREDIRS, MAX_REDIRECTS);
	set(attempt, USERAGENT, "thaw/" THAW_VERSION);
	set(attempt, NOSIGNAL, 1L);
	set(attempt, BUFFERSIZE, BUFFER_BYTES);
	set(attempt, CONNECTTIMEOUT, SILENCE_LIMIT_S);
	set(attempt, LOW_SPEED_TIME, SILENCE_LIMIT_S);
	set(attempt, LOW_SPEED_LIMIT, 1024L);
	set(attempt, ERRORBUFFER, attempt->complaint);
	set(attempt, WRITEDATA, attempt);
	set(attempt, XFERINFODATA, attempt);
	set(attempt, NOPROGRESS, 0L);
	return show_login(attempt, url, err);
}

/* A challenge from wherever a redirect has led is not the registry's. */
int attempt_check_login(const struct attempt *attempt, struct error *err)
{
	struct login *login = attempt->http->login;
	long redirects = 0;

	if (!attempt->is_for_login)
		return 0;
	attempt->http->curl->easy_getinfo(attempt->handle, CURLINFO_REDIRECT_COUNT, &redirects);
	if (redirects || attempt_status(attempt) != HTTP_UNAUTHORIZED) {
		login->accepted(login);
		return 0;
	}
	if (login->renew(login, attempt->shown, attempt_header(attempt, "WWW-Authenticate") ?: "",
			 err))
		return -1;
	return fail(err, EAGAIN, "the registry keeps asking for a new token");
}
