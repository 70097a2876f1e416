/*
 * This speaks HTTP/1.0, as nginx does to its back ends. libcurl cannot do it: Debian 12's refuses a
 * socket that is connected already.
 */
#include "vmm/core/agent/http.h"

#include <ctype.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>

#include "vmm/host/http.h"

#define MAX_PATH_BYTES 8000
#define QUOTED_BYTES   200

struct answer {
	struct http_reader reader;
	char quoted[QUOTED_BYTES + 1]; /* the start of its body */
	size_t quoted_bytes;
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

static void on_body(struct http_reader *reader, const char *bytes, size_t size_bytes)
{
	struct answer *answer = container_of(reader, struct answer, reader);

	for (size_t i = 0; i < size_bytes && answer->quoted_bytes < QUOTED_BYTES; i++)
		answer->quoted[answer->quoted_bytes++] =
			isgraph((unsigned char)bytes[i]) ? bytes[i] : ' ';
}

static const struct http_reader_ops reader_ops = { .body = on_body };

/* Returns whether more is to come. It passes over interim answers. */
static bool take_bytes(struct http_reader *reader, const uint8_t *bytes, size_t size_bytes)
{
	for (;;) {
		ssize_t taken = http_read(reader, bytes, size_bytes);

		if (taken < 0 || reader->phase != HTTP_ENDED)
			return taken >= 0;
		if (reader->status >= 200)
			return false;
		http_reader_init(reader, reader->kind, &reader_ops);
		bytes += taken;
		size_bytes -= taken;
	}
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
	for (;;) {
		ssize_t got;

		if (send_body(agent, &body, err))
			return -1;
		got = agent_read_some(agent, agent->payload, AGENT_CHUNK_BYTES, 0, err);
		if (got <= 0)
			return (int)got;
		if (agent->deadline_ns && monotonic_ns() >= agent->deadline_ns)
			return fail(err, ETIMEDOUT, "the answer does not end");
		if (!take_bytes(&answer->reader, agent->payload, got))
			return 0;
	}
}

static int judge(const struct answer *answer, const struct http_request *request, struct error *err)
{
	const struct http_reader *reader = &answer->reader;

	if (reader->phase == HTTP_IN_HEAD && (!reader->refusal || !reader->parser.status_code))
		return fail(
			err, ECONNRESET,
			"%s %.200s got no HTTP answer; check that a web server is on the guest's port %u",
			http_method(request), request->path, request->port);
	if (reader->refusal)
		return fail(
			err, EPROTO,
			"the answer to %s %.200s is not valid HTTP (%s); check the guest's program",
			http_method(request), request->path, reader->reason);
	if (reader->status >= 400)
		return fail(
			err, reader->status >= 502 && reader->status <= 504 ? EAGAIN : EPROTO,
			"the guest answered %s %.200s with HTTP %u; check the path and the program. It said: %s",
			http_method(request), request->path, reader->status, answer->quoted);
	if (reader->phase != HTTP_ENDED && reader->framing != HTTP_BY_CLOSING)
		return fail(err, ECONNRESET,
			    "the answer to %s %.200s was cut short; check the guest's program",
			    http_method(request), request->path);
	return 0;
}

int agent_http_ask(struct agent *agent, const struct http_request *request, struct error *err)
{
	bool is_head = !strcmp(http_method(request), "HEAD");
	struct answer answer = { 0 };
	bool failed;

	http_reader_init(&answer.reader, is_head ? HTTP_KIND_RESPONSE_TO_HEAD : HTTP_KIND_RESPONSE,
			 &reader_ops);
	failed = agent_open_tunnel(agent, request->port, err) || send_head(agent, request, err) ||
		 converse(agent, request->body, &answer, err);
	close_if_open(agent->fd);
	agent->fd = -1;
	if (failed && err->code == ETIMEDOUT)
		return fail(err, ETIMEDOUT,
			    "the guest has not answered %s %.200s in time; raise --wait",
			    http_method(request), request->path);
	return failed ? -1 : judge(&answer, request, err);
}
