#include "vmm/pool/web/flow.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

static size_t make_room(struct flow *flow)
{
	if (flow->output_start)
		memmove(flow->output, flow->output + flow->output_start, flow_unsent_bytes(flow));
	flow->output_end -= flow->output_start;
	flow->output_start = 0;
	return sizeof(flow->output) - flow->output_end;
}

void flow_put(struct flow *flow, const void *bytes, size_t size_bytes)
{
	flow->overflowed |= size_bytes > make_room(flow);
	if (flow->overflowed)
		return;
	memcpy(flow->output + flow->output_end, bytes, size_bytes);
	flow->output_end += size_bytes;
}

void flow_print(struct flow *flow, const char *format, ...)
{
	size_t room_bytes = make_room(flow), size_bytes;
	va_list arguments;

	va_start(arguments, format);
	size_bytes = vsnprintf(flow->output + flow->output_end, room_bytes, format, arguments);
	va_end(arguments);
	flow->overflowed |= size_bytes >= room_bytes;
	flow->output_end += flow->overflowed ? 0 : size_bytes;
}

static bool is_among(const char *name, const char *const *names)
{
	while (*names && strcasecmp(name, *names) != 0)
		names++;
	return *names;
}

static bool is_passed_on(const struct http_reader *reader, const struct http_field *field)
{
	static const char *const ours[] = { "Connection", "Keep-Alive",	       "Proxy-Connection",
					    "TE",	  "Transfer-Encoding", "Content-Length",
					    "Upgrade",	  "X-Request-Id",      NULL };
	bool is_trailer = field >= reader->fields + reader->field_count;

	if (is_among(field->name, ours))
		return false;
	if (!strcasecmp(field->name, "Host"))
		return !is_trailer;
	if (reader->kind == HTTP_KIND_REQUEST &&
	    (!strcasecmp(field->name, "X-Forwarded-For") ||
	     (!strcasecmp(field->name, "Expect") && !strcasecmp(field->value, "100-continue"))))
		return false;
	return !http_lists(reader, "Connection", field->name);
}

static void put_range(struct flow *flow, size_t first, size_t end)
{
	const struct http_field *fields = flow->reader.fields;

	for (const struct http_field *field = fields + first; field < fields + end; field++) {
		if (is_passed_on(&flow->reader, field))
			flow_print(flow, "%s: %s\r\n", field->name, field->value);
	}
}

void flow_put_fields(struct flow *flow)
{
	put_range(flow, 0, flow->reader.field_count);
}

/* The answer to a HEAD, and a 304, may tell the length of the body that they do not have. */
void flow_put_framing(struct flow *flow, bool may_chunk)
{
	const struct http_reader *reader = &flow->reader;
	bool is_open_ended =
		reader->framing == HTTP_BY_CHUNKS || reader->framing == HTTP_BY_CLOSING;

	flow->is_chunked = is_open_ended && may_chunk;
	if (flow->is_chunked)
		flow_print(flow, "Transfer-Encoding: chunked\r\n");
	else if (http_field(reader, "Content-Length") && reader->status != 204)
		flow_print(flow, "Content-Length: %" PRIu64 "\r\n", reader->length_bytes);
}

bool flow_put_list(struct flow *flow, const char *name)
{
	const struct http_reader *reader = &flow->reader;
	bool has_any = false;

	for (size_t i = 0; i < reader->field_count; i++) {
		if (strcasecmp(reader->fields[i].name, name) != 0 || !*reader->fields[i].value)
			continue;
		flow_print(flow, "%s%s", has_any ? ", " : "", reader->fields[i].value);
		has_any = true;
	}
	return has_any;
}

void flow_put_body(struct flow *flow, const char *bytes, size_t size_bytes)
{
	if (flow->is_chunked)
		flow_print(flow, "%zx\r\n", size_bytes);
	flow_put(flow, bytes, size_bytes);
	if (flow->is_chunked)
		flow_put(flow, "\r\n", 2);
	flow->body_bytes += size_bytes;
}

void flow_put_end(struct flow *flow)
{
	if (!flow->is_chunked)
		return;
	flow_print(flow, "0\r\n");
	put_range(flow, flow->reader.field_count, flow->reader.total_fields);
	flow_print(flow, "\r\n");
}
