/*
 * This speaks HTTP/1.0, as nginx does to its back ends, so an answer is its bytes up to the end of
 * the connection. libcurl cannot do it: Debian 12's refuses a socket that is connected already.
 */
#include "vmm/core/agent/http.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

#define MAX_PATH_BYTES 8000
#define MAX_HEAD_BYTES (32 * KIB)
#define QUOTED_BYTES   200

struct answer {
	char start[MAX_HEAD_BYTES + 1]; /* its head, and what fits of its body */
	size_t start_bytes;
	const char *body;		     /* NULL until the head is whole */
	uint64_t size_bytes, expected_bytes; /* with the head; the second is 0 unless it says */
};

/* What is not JSON is sent as a form, as curl sends it. */
static const char *content_type(const struct buffer *body)
{
	for (size_t i = 0; i < body->size_bytes; i++) {
		if (body->data[i] == '{' || body->data[i] == '[')
			return "application/json";
		if (isgraph(body->data[i]))
			break;
	}
	return "application/x-www-form-urlencoded";
}

/* Escapes only what no URL can hold, as a browser does. */
static int send_head(struct agent *agent, const struct http_request *request, struct error *err)
{
	const char *path = request->path + (*request->path == '/');
	char *text = (char *)agent->payload,
	     *next = text + sprintf(text, "%s /", http_method(request));

	if (strlen(path) > MAX_PATH_BYTES)
		return fail(err, E2BIG, "a path may have %d bytes; use a shorter one",
			    MAX_PATH_BYTES);
	for (; *path && strcmp(path, "\r") != 0; path++)
		next += sprintf(next, isgraph((unsigned char)*path) ? "%c" : "%%%02X",
				(unsigned char)*path);
	next += sprintf(next,
			" HTTP/1.0\r\nHost: localhost:%u\r\nUser-Agent: thaw\r\nAccept: */*\r\n",
			request->port);
	if (request->method)
		next += sprintf(next, "Content-Type: %s\r\nContent-Length: %zu\r\n",
				content_type(&request->body), request->body.size_bytes);
	next = stpcpy(next, "\r\n");
	return agent_write(agent, agent->fd, text, next - text, err);
}

static void take_bytes(struct answer *answer, const uint8_t *bytes, size_t size_bytes)
{
	static const char label[] = "\nContent-Length:";
	size_t kept_bytes = MIN(size_bytes, MAX_HEAD_BYTES - answer->start_bytes);
	const char *blank, *length;

	memcpy(answer->start + answer->start_bytes, bytes, kept_bytes);
	answer->start_bytes += kept_bytes;
	answer->start[answer->start_bytes] = '\0';
	answer->size_bytes += size_bytes;
	blank = answer->body			? NULL :
		strstr(answer->start, "\n\r\n") ?:
						  strstr(answer->start, "\n\n");
	if (!blank)
		return;
	answer->body = strchr(blank + 1, '\n') + 1;
	length = strcasestr(answer->start, label);
	if (length && length < blank)
		answer->expected_bytes =
			answer->body - answer->start + strtoull(length + strlen(label), NULL, 10);
}

/* Returns when all is sent, or there is something to read: a server may answer as it reads. */
static int send_body(struct agent *agent, struct buffer *rest, struct error *err)
{
	struct pollfd polled = { .fd = agent->fd, .events = POLLIN | POLLOUT };

	while (rest->size_bytes) {
		ssize_t sent;

		if (agent_poll(agent, &polled, 1, 0, err))
			return -1;
		if (polled.revents != POLLOUT)
			break;
		sent = send(agent->fd, rest->data, rest->size_bytes, MSG_DONTWAIT | MSG_NOSIGNAL);
		rest->data += MAX(sent, 0);
		rest->size_bytes -= MAX(sent, 0);
	}
	return 0;
}

static int converse(struct agent *agent, struct buffer body, struct answer *answer,
		    struct error *err)
{
	while (!answer->expected_bytes || answer->size_bytes < answer->expected_bytes) {
		ssize_t got;

		if (send_body(agent, &body, err))
			return -1;
		got = agent_read_some(agent, agent->payload, AGENT_CHUNK_BYTES, 0, err);
		if (got <= 0)
			return (int)got;
		if (agent->deadline_ns && monotonic_ns() >= agent->deadline_ns)
			return fail(err, ETIMEDOUT, "the answer does not end");
		take_bytes(answer, agent->payload, got);
	}
	return 0;
}

static int judge(const struct answer *answer, const struct http_request *request, struct error *err)
{
	const char *space = strchr(answer->start, ' ');
	long status = space && !strncmp(answer->start, "HTTP/", strlen("HTTP/")) ?
			      strtol(space, NULL, 10) :
			      0;
	char quoted[QUOTED_BYTES + 1] = "";

	if (!answer->body || status < 200)
		return fail(
			err, ECONNRESET,
			"%s %.200s got no HTTP answer; check that a web server is on the guest's port %u",
			http_method(request), request->path, request->port);
	for (size_t i = 0; i < QUOTED_BYTES && answer->body[i]; i++)
		quoted[i] = isgraph((unsigned char)answer->body[i]) ? answer->body[i] : ' ';
	if (status >= 400)
		return fail(
			err, status >= 502 && status <= 504 ? EAGAIN : EPROTO,
			"the guest answered %s %.200s with HTTP %ld; check the path and the program. It said: %s",
			http_method(request), request->path, status, quoted);
	if (answer->size_bytes < answer->expected_bytes && status != 304)
		return fail(err, ECONNRESET,
			    "the answer to %s %.200s ended %" PRIu64
			    " bytes short; check the guest's program",
			    http_method(request), request->path,
			    answer->expected_bytes - answer->size_bytes);
	return 0;
}

int agent_http_ask(struct agent *agent, const struct http_request *request, struct error *err)
{
	struct answer answer = { 0 };
	bool failed = agent_open_tunnel(agent, request->port, err) ||
		      send_head(agent, request, err) ||
		      converse(agent, request->body, &answer, err);

	close_if_open(agent->fd);
	agent->fd = -1;
	if (failed && err->code == ETIMEDOUT)
		return fail(err, ETIMEDOUT,
			    "the guest has not answered %s %.200s in time; raise --wait",
			    http_method(request), request->path);
	return failed ? -1 : judge(&answer, request, err);
}
