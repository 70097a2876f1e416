#include "snapshot-format/storage/http.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "snapshot-format/base/checksum.h"
#include "snapshot-format/base/version.h"
#include "snapshot-format/storage/curl.h"

#define SILENCE_LIMIT_S	   5L
#define FIRST_BYTE_LIMIT_S 20
#define MAX_REDIRECTS	   5L
#define BUFFER_BYTES	   (256L * 1024)

/* That of a request with no body. S3 wants it said, and older releases of libcurl do not. */
#define EMPTY_SHA256 "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"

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
	struct range_request *request;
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
};

#define set(attempt, option, value) \
	(attempt)->http->curl->easy_setopt((attempt)->handle, CURLOPT_##option, value)

int http_open(struct http *http, const char *location, struct error *err)
{
	pthread_mutex_init(&http->lock, NULL);
	url_name(location, http->name);
	http->s3 = url_is_s3(location);
	if (url_for_http(location, http->url, err) ||
	    (http->s3 && credentials_find(&http->credentials, err)))
		return -1;
	http->curl = curl_get(err);
	return http->curl ? 0 : -1;
}

void http_close(struct http *http)
{
	if (http->curl)
		curl_put();
}

static const char *header(const struct attempt *attempt, const char *name)
{
	struct curl_header *found;

	return attempt->http->curl->easy_header(attempt->handle, name, 0, CURLH_HEADER, -1,
						&found) ?
		       NULL :
		       found->value;
}

static long status_of(const struct attempt *attempt)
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

/* Reads "bytes FIRST-LAST/SIZE". */
static bool parse_range(const char *text, uint64_t numbers[3])
{
	char *end;

	if (!text || strncasecmp(text, "bytes ", strlen("bytes ")) != 0)
		return false;
	text += strlen("bytes ");
	for (size_t i = 0; i < 3; i++, text = end + 1) {
		numbers[i] = strtoull(text, &end, 10);
		if (!isdigit((unsigned char)*text) || *end != "-/"[i])
			return false;
	}
	return numbers[0] <= numbers[1] && numbers[1] < numbers[2];
}

/* No byte is taken unless it is from just where we asked. */
static int begin(struct attempt *attempt, struct error *err)
{
	struct range_request *request = attempt->request;
	uint64_t numbers[3], first;
	const char *tag;

	attempt->begun = true;
	if (parse_range(header(attempt, "Content-Range"), numbers)) {
		first = request->offset == FROM_THE_END ?
				numbers[2] - MIN(request->size_bytes, numbers[2]) :
				request->offset;
		tag = header(attempt, "ETag") ?: header(attempt, "Last-Modified");
		request->version =
			(struct version){ numbers[2], tag ? checksum(tag, strlen(tag)) : 0 };
		request->next_offset = first;
		attempt->end_offset = MIN(first + request->size_bytes, numbers[2]);
		if (numbers[0] == first && numbers[1] < attempt->end_offset)
			return 0;
	}
	return fail(
		err, EPROTO,
		"the server of %s sent the wrong range; use a server that supports range requests",
		attempt->http->name);
}

static int take(struct attempt *attempt, const char *data, size_t size_bytes, struct error *err)
{
	struct range_request *request = attempt->request;

	if (!attempt->begun && begin(attempt, err))
		return -1;
	if (size_bytes > attempt->end_offset - request->next_offset)
		return fail(err, EAGAIN, "the server sent too much");
	if (request->take(request, data, size_bytes, err))
		return -1;
	request->next_offset += size_bytes;
	return 0;
}

static size_t on_body(const char *data, size_t one, size_t size_bytes, void *context)
{
	struct attempt *attempt = context;
	long status = status_of(attempt);
	size_t kept_bytes;

	if (status == HTTP_PARTIAL) {
		attempt->failed = take(attempt, data, size_bytes, attempt->err);
		return attempt->failed ? 0 : size_bytes;
	}
	/* This cuts the rest off, which may be the whole object. */
	kept_bytes = status == HTTP_OK ?
			     0 :
			     MIN(size_bytes, sizeof(attempt->body) - 1 - attempt->body_bytes);
	memcpy(attempt->body + attempt->body_bytes, data, kept_bytes);
	attempt->body_bytes += kept_bytes;
	attempt->cut = kept_bytes < size_bytes;
	return kept_bytes;
}

/* libcurl swallows the body of a redirect, which may never end. */
static int on_progress(void *context, curl_off_t a, curl_off_t b, curl_off_t c, curl_off_t d)
{
	const struct attempt *attempt = context;

	return attempt->http->abandoned ||
	       (!attempt->begun &&
		monotonic_ns() - attempt->start_ns > FIRST_BYTE_LIMIT_S * NS_PER_S);
}

static int add_header(struct attempt *attempt, const char *name, const char *value,
		      struct error *err)
{
	struct curl_slist *longer = NULL;
	char *line;

	if (asprintf(&line, "%s: %.*s", name, (int)strcspn(value, "\r\n"), value) >= 0) {
		longer = attempt->http->curl->slist_append(attempt->headers, line);
		free(line);
	}
	attempt->headers = longer ?: attempt->headers;
	return longer ? 0 : fail(err, ENOMEM, "libcurl is out of memory; free some");
}

/* With no keys the request is anonymous, as for a public bucket. */
static int sign(struct attempt *attempt, struct error *err)
{
	const struct credentials *keys = &attempt->credentials;
	char scope[128];

	if (!*keys->id)
		return 0;
	snprintf(scope, sizeof(scope), "aws:amz:%s:s3", s3_region());
	if (add_header(attempt, "x-amz-content-sha256", EMPTY_SHA256, err) ||
	    (*keys->token && add_header(attempt, "x-amz-security-token", keys->token, err)))
		return -1;
	/* Without the signature, libcurl would send the secret as a password. */
	if (set(attempt, AWS_SIGV4, scope))
		return fail(err, ENOTSUP,
			    "this libcurl cannot sign requests for S3; use a presigned URL");
	set(attempt, USERNAME, keys->id);
	set(attempt, PASSWORD, keys->secret);
	set(attempt, HTTPHEADER, attempt->headers);
	return 0;
}

/* In S3 these are characters like any others, where libcurl would take them for a way up. */
static bool has_dot_segment(const char *url)
{
	for (const char *dots = url; (dots = strstr(dots, "/."));) {
		dots += dots[2] == '.' ? 3 : 2;
		if (!*dots || *dots == '/')
			return true;
	}
	return false;
}

static int configure(struct attempt *attempt, const char *url, struct error *err)
{
	const char *authorities = (attempt->http->s3 ? variable("AWS_CA_BUNDLE") : NULL) ?:
					  variable("SSL_CERT_FILE")			 ?:
					  variable("CURL_CA_BUNDLE");
	const struct range_request *request = attempt->request;
	char range[48], login[URL_BYTES];

	if (request->offset == FROM_THE_END)
		sprintf(range, "-%" PRIu64, request->size_bytes);
	else
		sprintf(range, "%" PRIu64 "-%" PRIu64, request->offset,
			request->offset + request->size_bytes - 1);
	/* A redirect may neither leave TLS, nor take the headers of S3 anywhere. */
	if (set(attempt, REDIR_PROTOCOLS_STR,
		strncasecmp(url, "https:", strlen("https:")) != 0 ? "http,https" : "https") ||
	    set(attempt, URL, url) || set(attempt, RANGE, range) ||
	    (authorities && set(attempt, CAINFO, authorities)))
		return fail(err, ENOTSUP,
			    "this libcurl lacks options that thaw needs; use 7.87 or later");
	/* Or else the system's authorities would count too. NULL may mean the default. */
	if (authorities)
		set(attempt, CAPATH, "/dev/null");
	/* Left in the URL, libcurl 8.14 would drop it at a redirect, even within the server. */
	if (url_login(url, login))
		set(attempt, USERPWD, login);
	set(attempt, FOLLOWLOCATION, (long)!attempt->http->s3);
	set(attempt, MAXREDIRS, MAX_REDIRECTS);
	/* Only where it matters, since libcurl 8.14 does not sign such a request. */
	set(attempt, PATH_AS_IS, (long)(attempt->http->s3 && has_dot_segment(url)));
	set(attempt, USERAGENT, "thaw/" THAW_VERSION);
	set(attempt, NOSIGNAL, 1L);
	set(attempt, BUFFERSIZE, BUFFER_BYTES);
	set(attempt, CONNECTTIMEOUT, SILENCE_LIMIT_S);
	set(attempt, LOW_SPEED_TIME, SILENCE_LIMIT_S);
	set(attempt, LOW_SPEED_LIMIT, 1024L);
	set(attempt, ERRORBUFFER, attempt->complaint);
	set(attempt, WRITEFUNCTION, on_body);
	set(attempt, WRITEDATA, attempt);
	set(attempt, XFERINFOFUNCTION, on_progress);
	set(attempt, XFERINFODATA, attempt);
	set(attempt, NOPROGRESS, 0L);
	return attempt->http->s3 ? sign(attempt, err) : 0;
}

/* Of an error's body we show only S3's one word, since the rest may repeat our credentials. */
static void describe_status(const struct attempt *attempt, long status, char text[96])
{
	const char *code = strstr(attempt->body, "<Code>");
	int length = 0;

	code = code ? code + strlen("<Code>") : "";
	while (length < 48 && isalpha((unsigned char)code[length]))
		length++;
	sprintf(text, "HTTP %ld%s%.*s", status, length ? ", " : "", length, code);
}

static int explain_status(const struct attempt *attempt, long status, struct error *err)
{
	const struct http *http = attempt->http;
	const char *region = http->s3 ? header(attempt, "x-amz-bucket-region") : NULL;
	char said[96];

	describe_status(attempt, status, said);
	if (status == HTTP_TIMEOUT || status == HTTP_TOO_MANY || strstr(said, "RequestTimeout") ||
	    (status >= HTTP_SERVER_ERRORS && status != HTTP_NOT_IMPLEMENTED))
		return fail(err, EAGAIN, "%s", said);
	if (status == HTTP_BAD_RANGE ||
	    (status == HTTP_OK && !strcmp(header(attempt, "Content-Length") ?: "", "0")))
		return fail(err, ERANGE, "%s is empty, or shorter than it was; upload it again",
			    http->name);
	if (status == HTTP_OK)
		return fail(
			err, ENOTSUP,
			"the server of %s ignores range requests; use one that supports them, or download the file",
			http->name);
	if (region && strcmp(region, s3_region()) != 0 && text_is_printable(region, 64))
		return fail(err, EINVAL, "%s is in another region (%s); set AWS_REGION=%s",
			    http->name, said, region);
	if (strstr(said, "ExpiredToken") || strstr(said, "TokenRefreshRequired"))
		return fail(
			err, http->s3 ? EKEYEXPIRED : EACCES,
			"the credentials for %s have expired (%s); %s", http->name, said,
			http->s3 ?
				"renew them in ~/.aws/credentials, or in AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_SESSION_TOKEN" :
				"presign the URL again");
	if (status == HTTP_UNAUTHORIZED || status == HTTP_FORBIDDEN || strstr(said, "InvalidToken"))
		return fail(
			err, EACCES, "access to %s is denied (%s); %s", http->name, said,
			http->s3 ?
				"check AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, AWS_SESSION_TOKEN or ~/.aws/credentials, and the bucket's policy" :
				"check the credentials, and that a presigned URL has not expired");
	if (status == HTTP_NOT_FOUND || status == HTTP_GONE)
		return fail(err, ENOENT, "there is no %s (%s); check the URL", http->name, said);
	return fail(err, EPROTO, "cannot read %s (%s); check the URL%s", http->name, said,
		    http->s3 ? " and AWS_REGION" : "");
}

static int explain_failure(const struct attempt *attempt, CURLcode code, struct error *err)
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

static int conclude(struct attempt *attempt, CURLcode code, struct error *err)
{
	long status = status_of(attempt);
	curl_off_t retry_after_s = 0;

	attempt->http->curl->easy_getinfo(attempt->handle, CURLINFO_RETRY_AFTER, &retry_after_s);
	attempt->request->retry_after_s = MIN(MAX(retry_after_s, 0), INT_MAX);
	if (attempt->failed)
		return -1;
	if (code && !attempt->cut)
		return explain_failure(attempt, code, err);
	if (status != HTTP_PARTIAL)
		return explain_status(attempt, status, err);
	if (!attempt->begun || attempt->request->next_offset < attempt->end_offset)
		return fail(err, EAGAIN, "the answer was cut short");
	return 0;
}

/* Where a redirect led is remembered until it fails, since it may have been good for a time. */
static void note_detour(const struct attempt *attempt, bool worked)
{
	struct http *http = attempt->http;
	long redirects = 0;
	char *url = NULL;

	http->curl->easy_getinfo(attempt->handle, CURLINFO_REDIRECT_COUNT, &redirects);
	http->curl->easy_getinfo(attempt->handle, CURLINFO_EFFECTIVE_URL, &url);
	pthread_mutex_lock(&http->lock);
	/* libcurl takes a password along within one server, and leaves it out of this URL. */
	http->redirects_matter |= *http->detour && status_of(attempt) == HTTP_UNAUTHORIZED;
	if (!worked || http->redirects_matter)
		*http->detour = '\0';
	else if (redirects && url && strlen(url) < URL_BYTES)
		stpcpy(http->detour, url);
	pthread_mutex_unlock(&http->lock);
}

/* Whoever renews a token does so in the shared file. Returns whether there are other keys now. */
static bool renew_credentials(const struct attempt *attempt)
{
	struct http *http = attempt->http;
	bool changed;

	pthread_mutex_lock(&http->lock);
	credentials_refresh(&http->credentials);
	changed = memcmp(&http->credentials, &attempt->credentials, sizeof(http->credentials)) != 0;
	pthread_mutex_unlock(&http->lock);
	return changed;
}

int http_get(struct http *http, struct range_request *request, struct error *err)
{
	struct attempt attempt = {
		.http = http, .request = request, .start_ns = monotonic_ns(), .err = err
	};
	char detour[URL_BYTES];
	int result;

	if (http->abandoned)
		return explain_failure(&attempt, CURLE_ABORTED_BY_CALLBACK, err);
	attempt.handle = curl_borrow(err);
	if (!attempt.handle)
		return -1;
	pthread_mutex_lock(&http->lock);
	stpcpy(detour, http->detour);
	attempt.credentials = http->credentials;
	pthread_mutex_unlock(&http->lock);
	result = configure(&attempt, *detour ? detour : http->url, err);
	if (!result)
		result = conclude(&attempt, http->curl->easy_perform(attempt.handle), err);
	note_detour(&attempt, !result);
	curl_return(attempt.handle);
	http->curl->slist_free_all(attempt.headers);
	if (result && *detour &&
	    (err->code == EACCES || err->code == ENOENT || err->code == EPROTO))
		err->code = EAGAIN;
	if (result && err->code == EKEYEXPIRED && renew_credentials(&attempt))
		err->code = EAGAIN;
	return result;
}
