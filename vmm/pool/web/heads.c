/* The heads that an exchange passes on, and the answers that the pool gives itself. */
#include "vmm/pool/web/heads.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

static void put_status(struct exchange *exchange, unsigned int status, const char *phrase)
{
	static const char version[] = "HTTP/1.1";

	flow_print(&exchange->flows->down, "%s %u %s\r\n", &version[exchange->early_bytes], status,
		   phrase);
	exchange->early_bytes = 0;
}

static void end_final_head(struct exchange *exchange, unsigned int status)
{
	const struct http_reader *asked = &exchange->flows->up.reader;
	struct flow *down = &exchange->flows->down;

	exchange->status = status;
	exchange->is_last |=
		exchange->pool->stopping || asked->phase != HTTP_ENDED || !asked->keeps_alive;
	if (status == 101)
		flow_print(down, "Connection: Upgrade\r\n");
	else if (exchange->is_last || asked->is_old)
		flow_print(down, "Connection: %s\r\n", exchange->is_last ? "close" : "keep-alive");
	flow_print(down, "X-Request-Id: %s\r\n\r\n", exchange->request.id);
}

static bool is_head(const struct http_reader *asked)
{
	return asked->method && !strcmp(asked->method, "HEAD");
}

static const char *phrase_of(unsigned int status)
{
	switch (status) {
	case 200:
		return "OK";
	case 404:
		return "Not Found";
	case 408:
		return "Request Timeout";
	case 414:
		return "URI Too Long";
	case 431:
		return "Request Header Fields Too Large";
	case 501:
		return "Not Implemented";
	case 502:
		return "Bad Gateway";
	case 503:
		return "Service Unavailable";
	case 504:
		return "Gateway Timeout";
	case 505:
		return "HTTP Version Not Supported";
	default:
		return "Bad Request";
	}
}

static void answer(struct exchange *exchange, unsigned int status, const char *type_parameters,
		   const char *text)
{
	struct flow *down = &exchange->flows->down;
	time_t now = time(NULL);
	struct tm fields;
	char date[32];

	strftime(date, sizeof(date), "%a, %d %b %Y %T GMT", gmtime_r(&now, &fields));
	put_status(exchange, status, phrase_of(status));
	flow_print(down, "Date: %s\r\nContent-Type: text/plain; %scharset=utf-8\r\n", date,
		   type_parameters);
	flow_print(down, "Content-Length: %zu\r\nCache-Control: no-store\r\n", strlen(text));
	if (status == 503)
		flow_print(down, "Retry-After: 1\r\n");
	end_final_head(exchange, status);
	if (!is_head(&exchange->flows->up.reader))
		flow_put_body(down, text, strlen(text));
	exchange->phase = PHASE_FLUSHING;
	allow(exchange, exchange->pool->options->timeout_s);
}

/* Many requests would share a guest over HTTP/2, so an offer of that is passed over. */
static bool may_upgrade(const struct http_reader *asked)
{
	return asked->upgrades && !asked->is_old && !http_lists(asked, "Upgrade", "h2c");
}

static void put_upgrade(struct flow *flow)
{
	flow_print(flow, "Upgrade: ");
	flow_put_list(flow, "Upgrade");
	flow_print(flow, "\r\n");
}

static void on_answer_head(struct http_reader *reader)
{
	struct flow *down = container_of(reader, struct flow, reader);
	struct exchange *exchange = down->owner;
	const struct http_reader *asked = &exchange->flows->up.reader;
	bool switches = reader->status == 101, is_interim = reader->status < 200 && !switches;

	if (switches && !(may_upgrade(asked) && asked->phase == HTTP_ENDED)) {
		http_refuse(reader, 502, "it switches to a protocol that was not asked for");
		return;
	}
	if (is_interim && asked->is_old)
		return;
	put_status(exchange, reader->status, reader->text);
	flow_put_fields(down);
	if (is_interim) {
		flow_print(down, "\r\n");
		return;
	}
	if (switches)
		put_upgrade(down);
	else
		flow_put_framing(down, !asked->is_old);
	exchange->is_last |= switches || (reader->framing > HTTP_BY_LENGTH && !down->is_chunked);
	end_final_head(exchange, reader->status);
	exchange->flows->up.is_chunked &= !switches;
	exchange->phase = switches ? PHASE_TUNNEL : PHASE_ANSWERING;
}

static void on_body(struct http_reader *reader, const char *bytes, size_t size_bytes)
{
	flow_put_body(container_of(reader, struct flow, reader), bytes, size_bytes);
}

void heads_await_answer(struct exchange *exchange)
{
	static const struct http_reader_ops ops = { on_answer_head, on_body };
	struct flows *flows = exchange->flows;

	http_reader_init(
		&flows->down.reader,
		is_head(&flows->up.reader) ? HTTP_KIND_RESPONSE_TO_HEAD : HTTP_KIND_RESPONSE, &ops);
}

static bool is_usable_id(const char *id)
{
	size_t length = 0;

	while (isalnum((unsigned char)id[length]) || (id[length] && strchr("-_.:=+/@", id[length])))
		length++;
	return length && length < REQUEST_ID_BYTES && !id[length];
}

static bool is_for(const struct http_reader *asked, const char *path)
{
	size_t length = strcspn(asked->text, "?");

	return !strncmp(asked->text, path, length) && !path[length];
}

static void put_request_head(struct exchange *exchange)
{
	struct flow *up = &exchange->flows->up;
	const struct http_reader *asked = &up->reader;

	flow_print(up, "%s %s HTTP/1.%d\r\n", asked->method, asked->text, !asked->is_old);
	flow_put_fields(up);
	flow_put_framing(up, true);
	if (may_upgrade(asked))
		put_upgrade(up);
	flow_print(up, "Connection: %s\r\n", may_upgrade(asked) ? "Upgrade" : "close");
	flow_print(up, "X-Request-Id: %s\r\nX-Forwarded-For: ", exchange->request.id);
	if (flow_put_list(up, "X-Forwarded-For"))
		flow_print(up, ", ");
	flow_print(up, "%s\r\n\r\n", format_host(&exchange->client->address).text);
}

static void on_request_head(struct http_reader *asked)
{
	struct exchange *exchange = container_of(asked, struct flow, reader)->owner;
	const char *id = http_field(asked, "X-Request-Id");
	size_t hosts = http_count_fields(asked, "Host");

	if (hosts > 1 || (!hosts && !asked->is_old))
		http_refuse(asked, 400, "it must have one Host field");
	if (!strcmp(asked->method, "CONNECT"))
		http_refuse(asked, 501, "this is not a proxy");
	if (asked->refusal)
		return;
	if (id && is_usable_id(id))
		snprintf(exchange->request.id, sizeof(exchange->request.id), "%s", id);
	exchange->is_own = !exchange->client->guest_port ||
			   is_for(asked, exchange->pool->options->health_path);
	put_request_head(exchange);
	if (!asked->is_old && asked->framing != HTTP_NO_BODY &&
	    http_lists(asked, "Expect", "100-continue")) {
		put_status(exchange, 100, "Continue");
		flow_print(&exchange->flows->down, "\r\n");
	}
	allow(exchange, exchange->pool->options->timeout_s);
}

/* After failures in a row, it is well again once a guest is. */
static void answer_health(struct exchange *exchange)
{
	const struct pool *pool = exchange->pool;
	unsigned int starting = pool->in_phase[GUEST_STARTING];
	unsigned int working = pool->guest_count - starting - pool->in_phase[GUEST_LEAVING];

	if (pool->stopping)
		answer(exchange, 503, "", "the pool is stopping\n");
	else if (pool->failures > 1 && !working && (starting || pool->back_off.due_ns))
		answer(exchange, 503, "", "the pool's guests keep failing\n");
	else
		answer(exchange, 200, "", "ok\n");
}

static void answer_metrics(struct exchange *exchange)
{
	size_t size_bytes;
	char *text = NULL;
	FILE *out = open_memstream(&text, &size_bytes);

	if (out)
		pool_print_metrics(exchange->pool, exchange->client->connection_count, out);
	if (out && !fclose(out))
		answer(exchange, 200, "version=0.0.4; ", text);
	else
		answer(exchange, 503, "", "the pool is short of memory\n");
	free(text);
}

void heads_answer_own(struct exchange *exchange)
{
	const struct http_reader *asked = &exchange->flows->up.reader;

	if (is_for(asked, exchange->pool->options->health_path))
		answer_health(exchange);
	else if (is_for(asked, "/metrics"))
		answer_metrics(exchange);
	else
		answer(exchange, 404, "", "the metrics are at /metrics\n");
}

void heads_await_request(struct exchange *exchange)
{
	static const struct http_reader_ops ops = { on_request_head, on_body };

	http_reader_init(&exchange->flows->up.reader, HTTP_KIND_REQUEST, &ops);
}

void heads_answer_error(struct exchange *exchange, unsigned int status, const char *cause)
{
	char text[256];

	snprintf(text, sizeof(text), "%u %s: %s\n", status, phrase_of(status), cause);
	answer(exchange, status, "", text);
}
