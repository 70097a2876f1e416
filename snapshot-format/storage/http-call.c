/* Requests other than for a range: those of a registry's API. */
#include <stdio.h>
#include <string.h>

#include "snapshot-format/storage/attempt.h"

#define MAX_ANSWER_BYTES (4 * MIB)

/* A registry is silent while it checks and stores a large blob. */
#define UPLOAD_SILENCE_LIMIT_S 600L
#define CALL_SILENCE_LIMIT_S   20L

struct calling {
	struct attempt attempt;
	uint64_t given_bytes, taken_bytes;
};

static size_t on_answer(const char *data, size_t one, size_t size_bytes, void *context)
{
	struct calling *calling = context;
	struct attempt *attempt = &calling->attempt;
	struct http_call *call = attempt->call;

	if (call->take && attempt_status(attempt) == HTTP_OK)
		attempt->failed =
			call->take(call, data, size_bytes, calling->taken_bytes, attempt->err);
	else if (calling->taken_bytes + size_bytes > MAX_ANSWER_BYTES)
		attempt->failed = fail(attempt->err, EFBIG,
				       "the answer from %s is over 4 MiB; check the reference",
				       attempt->http->name);
	else
		attempt->failed = buffer_append(&call->answer, data, size_bytes, attempt->err);
	calling->taken_bytes += size_bytes;
	return attempt->failed ? 0 : size_bytes;
}

static size_t on_room(char *data, size_t one, size_t room_bytes, void *context)
{
	struct calling *calling = context;
	struct attempt *attempt = &calling->attempt;
	size_t size_bytes = MIN(room_bytes, attempt->call->body_bytes - calling->given_bytes);

	attempt->failed = size_bytes && attempt->call->give(attempt->call, data, size_bytes,
							    calling->given_bytes, attempt->err);
	calling->given_bytes += size_bytes;
	return attempt->failed ? CURL_READFUNC_ABORT : size_bytes;
}

static int configure(struct calling *calling, struct error *err)
{
	struct attempt *attempt = &calling->attempt;
	const struct http_call *call = attempt->call;
	bool is_get = !strcmp(call->method, "GET"), is_head = !strcmp(call->method, "HEAD");

	if (attempt_configure(attempt, attempt->http->url, err))
		return -1;
	for (size_t i = 0; i < ARRAY_SIZE(call->headers); i++) {
		if (call->headers[i].name &&
		    attempt_add_header(attempt, call->headers[i].name, call->headers[i].value, err))
			return -1;
	}
	set(attempt, NOPROGRESS, 1L);
	set(attempt, WRITEFUNCTION, on_answer);
	set(attempt, FOLLOWLOCATION, (long)is_get);
	set(attempt, LOW_SPEED_TIME,
	    is_get || is_head ? CALL_SILENCE_LIMIT_S : UPLOAD_SILENCE_LIMIT_S);
	if (is_get || is_head) {
		set(attempt, NOBODY, (long)is_head);
		return 0;
	}
	set(attempt, UPLOAD, 1L);
	set(attempt, CUSTOMREQUEST, call->method);
	set(attempt, INFILESIZE_LARGE, (curl_off_t)call->body_bytes);
	set(attempt, UPLOAD_BUFFERSIZE, 512L * 1024);
	set(attempt, READFUNCTION, on_room);
	set(attempt, READDATA, calling);
	return 0;
}

static void resolve_location(const struct attempt *attempt)
{
	const char *location = attempt_header(attempt, "Location");
	const struct curl *curl = attempt->http->curl;
	CURLU *url = location ? curl->url() : NULL;
	char *whole = NULL;

	if (url && !curl->url_set(url, CURLUPART_URL, attempt->http->url, 0) &&
	    !curl->url_set(url, CURLUPART_URL, location, 0) &&
	    !curl->url_get(url, CURLUPART_URL, &whole, 0))
		snprintf(attempt->call->location, URL_BYTES, "%s", whole);
	curl->free(whole);
	curl->url_cleanup(url);
}

static int conclude(struct attempt *attempt, CURLcode code, struct error *err)
{
	struct http_call *call = attempt->call;
	curl_off_t retry_after_s = 0;

	call->status = attempt_status(attempt);
	attempt->http->curl->easy_getinfo(attempt->handle, CURLINFO_RETRY_AFTER, &retry_after_s);
	call->retry_after_s = MIN(MAX(retry_after_s, 0), INT_MAX);
	if (attempt->failed)
		return -1;
	if (code)
		return attempt_explain_failure(attempt, code, err);
	if (attempt_check_login(attempt, err))
		return -1;
	if (call->status == HTTP_TIMEOUT || call->status == HTTP_TOO_MANY ||
	    (call->status >= HTTP_SERVER_ERRORS && call->status != HTTP_NOT_IMPLEMENTED))
		return fail(err, EAGAIN, "HTTP %ld", call->status);
	resolve_location(attempt);
	snprintf(call->range, sizeof(call->range), "%s", attempt_header(attempt, "Range") ?: "");
	if (buffer_append(&call->answer, "", 1, err))
		return -1;
	call->answer.size_bytes--;
	return 0;
}

int http_call(struct http *http, struct http_call *call, struct error *err)
{
	struct calling calling = { .attempt = { .http = http, .call = call, .err = err } };
	struct attempt *attempt = &calling.attempt;
	int result;

	call->answer.size_bytes = call->retry_after_s = 0;
	*call->location = '\0';
	attempt->handle = curl_borrow(err);
	if (!attempt->handle)
		return -1;
	result = configure(&calling, err);
	if (!result)
		result = conclude(attempt, http->curl->easy_perform(attempt->handle), err);
	curl_return(attempt->handle);
	http->curl->slist_free_all(attempt->headers);
	return result;
}
