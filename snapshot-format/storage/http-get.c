/* Requests for a range of an object. */
#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "snapshot-format/base/checksum.h"
#include "snapshot-format/storage/attempt.h"

#define FIRST_BYTE_LIMIT_S 20

/* That of a request with no body. S3 wants it said, and older releases of libcurl do not. */
#define EMPTY_SHA256 "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"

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
	if (parse_range(attempt_header(attempt, "Content-Range"), numbers)) {
		first = request->offset == FROM_THE_END ?
				numbers[2] - MIN(request->size_bytes, numbers[2]) :
				request->offset;
		tag = attempt_header(attempt, "ETag") ?: attempt_header(attempt, "Last-Modified");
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
	long status = attempt_status(attempt);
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

/* With no keys the request is anonymous, as for a public bucket. */
static int sign(struct attempt *attempt, struct error *err)
{
	const struct credentials *keys = &attempt->credentials;
	char scope[128];

	if (!*keys->id)
		return 0;
	snprintf(scope, sizeof(scope), "aws:amz:%s:s3", s3_region());
	if (attempt_add_header(attempt, "x-amz-content-sha256", EMPTY_SHA256, err) ||
	    (*keys->token && attempt_add_header(attempt, "x-amz-security-token", keys->token, err)))
		return -1;
	/* Without the signature, libcurl would send the secret as a password. */
	if (set(attempt, AWS_SIGV4, scope))
		return fail(err, ENOTSUP,
			    "this libcurl cannot sign requests for S3; use a presigned URL");
	set(attempt, USERNAME, keys->id);
	set(attempt, PASSWORD, keys->secret);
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
	const struct range_request *request = attempt->request;
	char range[48];

	if (request->offset == FROM_THE_END)
		sprintf(range, "-%" PRIu64, request->size_bytes);
	else
		sprintf(range, "%" PRIu64 "-%" PRIu64, request->offset,
			request->offset + request->size_bytes - 1);
	if (attempt_configure(attempt, url, err))
		return -1;
	set(attempt, RANGE, range);
	/* A redirect may not take the headers of S3 anywhere. */
	set(attempt, FOLLOWLOCATION, (long)!attempt->http->s3);
	/* Only where it matters, since libcurl 8.14 does not sign such a request. */
	set(attempt, PATH_AS_IS, (long)(attempt->http->s3 && has_dot_segment(url)));
	set(attempt, WRITEFUNCTION, on_body);
	set(attempt, XFERINFOFUNCTION, on_progress);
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
	const char *region = http->s3 ? attempt_header(attempt, "x-amz-bucket-region") : NULL;
	char said[96];

	describe_status(attempt, status, said);
	if (status == HTTP_TIMEOUT || status == HTTP_TOO_MANY || strstr(said, "RequestTimeout") ||
	    (status >= HTTP_SERVER_ERRORS && status != HTTP_NOT_IMPLEMENTED))
		return fail(err, EAGAIN, "%s", said);
	if (status == HTTP_BAD_RANGE ||
	    (status == HTTP_OK && !strcmp(attempt_header(attempt, "Content-Length") ?: "", "0")))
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

static int conclude(struct attempt *attempt, CURLcode code, struct error *err)
{
	long status = attempt_status(attempt);
	curl_off_t retry_after_s = 0;

	attempt->http->curl->easy_getinfo(attempt->handle, CURLINFO_RETRY_AFTER, &retry_after_s);
	attempt->request->retry_after_s = MIN(MAX(retry_after_s, 0), INT_MAX);
	if (attempt->failed)
		return -1;
	if (code && !attempt->cut)
		return attempt_explain_failure(attempt, code, err);
	if (attempt_check_login(attempt, err))
		return -1;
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
	http->redirects_matter |= *http->detour && attempt_status(attempt) == HTTP_UNAUTHORIZED;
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
		return attempt_explain_failure(&attempt, CURLE_ABORTED_BY_CALLBACK, err);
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
