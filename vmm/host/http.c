#include "vmm/host/http.h"

#include <ctype.h>
#include <string.h>
#include <strings.h>

#define TOKEN_MARKS "!#$%&'*+-.^_`|~"
#define SKIP_BODY   1

#define TOO_LARGE "its head or trailers are over 32 KiB, or have over 128 fields"

static struct http_reader *to_reader(llhttp_t *parser)
{
	return container_of(parser, struct http_reader, parser);
}

void http_refuse(struct http_reader *reader, unsigned int status, const char *reason)
{
	if (reader->refusal)
		return;
	reader->refusal = status;
	reader->reason = reason;
}

static int refuse(struct http_reader *reader, unsigned int status, const char *reason)
{
	http_refuse(reader, status, reason);
	return -1;
}

static int on_text(llhttp_t *parser, const char *bytes, size_t size_bytes)
{
	struct http_reader *reader = to_reader(parser);

	if (size_bytes > HTTP_MAX_HEAD_BYTES - reader->text_bytes)
		return refuse(reader, 431, TOO_LARGE);
	for (size_t i = 0; i < size_bytes; i++) {
		if (iscntrl((unsigned char)bytes[i]) && bytes[i] != '\t')
			return refuse(reader, 400, "it has a control character in a field");
		reader->text[reader->text_bytes++] = bytes[i];
	}
	reader->text[reader->text_bytes] = '\0';
	return 0;
}

static int on_target(llhttp_t *parser, const char *bytes, size_t size_bytes)
{
	struct http_reader *reader = to_reader(parser);

	if (size_bytes > HTTP_MAX_TARGET_BYTES - reader->text_bytes)
		return refuse(reader, 414, "its target is over 8 KiB");
	if (memchr(bytes, '\t', size_bytes))
		return refuse(reader, 400, "its target has a tab");
	return on_text(parser, bytes, size_bytes);
}

static void trim_text(struct http_reader *reader)
{
	while (reader->text_bytes && isblank((unsigned char)reader->text[reader->text_bytes - 1]))
		reader->text[--reader->text_bytes] = '\0';
}

static int begin_text(struct http_reader *reader, const char **text)
{
	if (reader->text_bytes == HTTP_MAX_HEAD_BYTES)
		return refuse(reader, 431, TOO_LARGE);
	reader->text[++reader->text_bytes] = '\0';
	*text = reader->text + reader->text_bytes;
	return 0;
}

static int on_name(llhttp_t *parser, const char *bytes, size_t size_bytes)
{
	struct http_reader *reader = to_reader(parser);

	for (size_t i = 0; i < size_bytes; i++) {
		if (!isalnum((unsigned char)bytes[i]) && !strchr(TOKEN_MARKS, bytes[i]))
			return refuse(reader, 400, "the name of a field is not a token");
	}
	if (reader->is_in_name)
		return on_text(parser, bytes, size_bytes);
	if (reader->total_fields == HTTP_MAX_FIELDS)
		return refuse(reader, 431, TOO_LARGE);
	trim_text(reader);
	if (begin_text(reader, &reader->fields[reader->total_fields].name))
		return -1;
	reader->is_in_name = true;
	return on_text(parser, bytes, size_bytes);
}

static int on_name_end(llhttp_t *parser)
{
	struct http_reader *reader = to_reader(parser);
	struct http_field *field = &reader->fields[reader->total_fields];

	if (!reader->is_in_name || !*field->name)
		return refuse(reader, 400, "a field has no name");
	if (begin_text(reader, &field->value))
		return -1;
	reader->is_in_name = false;
	reader->total_fields++;
	return 0;
}

static bool forbids_body(const struct http_reader *reader)
{
	if (reader->kind == HTTP_KIND_REQUEST)
		return false;
	return reader->kind == HTTP_KIND_RESPONSE_TO_HEAD || reader->status < 200 ||
	       reader->status == 204 || reader->status == 304;
}

static int find_framing(struct http_reader *reader)
{
	const char *coding = http_field(reader, "Transfer-Encoding");
	bool is_request = reader->kind == HTTP_KIND_REQUEST;
	uint16_t flags = reader->parser.flags;

	if (coding && http_field(reader, "Content-Length"))
		return refuse(reader, 400, "it has both a Content-Length and a Transfer-Encoding");
	if (coding && (!(flags & F_CHUNKED) || (is_request && reader->is_old)))
		return refuse(reader, 400, "its Transfer-Encoding does not tell where it ends");
	if (coding && (strcasecmp(coding, "chunked") != 0 ||
		       http_count_fields(reader, "Transfer-Encoding") > 1))
		return refuse(reader, 501, "its Transfer-Encoding is more than chunked");
	if (forbids_body(reader))
		reader->framing = HTTP_NO_BODY;
	else if (coding)
		reader->framing = HTTP_BY_CHUNKS;
	else if (flags & F_CONTENT_LENGTH)
		reader->framing = HTTP_BY_LENGTH;
	else
		reader->framing = is_request ? HTTP_NO_BODY : HTTP_BY_CLOSING;
	reader->length_bytes = reader->parser.content_length;
	return 0;
}

static int on_head_end(llhttp_t *parser)
{
	struct http_reader *reader = to_reader(parser);

	trim_text(reader);
	reader->field_count = reader->total_fields;
	reader->status = parser->status_code;
	reader->is_old = !parser->http_minor;
	reader->keeps_alive = llhttp_should_keep_alive(parser);
	reader->upgrades = parser->upgrade;
	if (reader->kind == HTTP_KIND_REQUEST)
		reader->method = llhttp_method_name(parser->method);
	else if (reader->status < 100)
		return refuse(reader, 400, "its status is under 100");
	if (parser->http_major != 1)
		return refuse(reader, 505, "it is neither HTTP/1.0 nor HTTP/1.1");
	if (find_framing(reader))
		return -1;
	reader->phase = HTTP_IN_BODY;
	reader->unused_bytes = 0;
	if (reader->ops->head)
		reader->ops->head(reader);
	if (reader->refusal)
		return -1;
	return forbids_body(reader) ? SKIP_BODY : 0;
}

static int on_body(llhttp_t *parser, const char *bytes, size_t size_bytes)
{
	struct http_reader *reader = to_reader(parser);

	reader->unused_bytes = 0;
	if (size_bytes)
		reader->ops->body(reader, bytes, size_bytes);
	return 0;
}

static int on_end(llhttp_t *parser)
{
	trim_text(to_reader(parser));
	to_reader(parser)->phase = HTTP_ENDED;
	return HPE_PAUSED;
}

/* Small servers end their lines with a plain LF, and clients put up with that. */
static void allow_plain_line_ends(llhttp_t *parser)
{
#if LLHTTP_VERSION_MAJOR >= 9
	llhttp_set_lenient_optional_cr_before_lf(parser, true);
#else
	llhttp_set_lenient_headers(parser, true);
#endif
}

/* It leaves the arrays alone, so that only the pages which are needed are touched. */
void http_reader_init(struct http_reader *reader, enum http_kind kind,
		      const struct http_reader_ops *ops)
{
	static const llhttp_settings_t settings = {
		.on_url = on_target,
		.on_status = on_text,
		.on_header_field = on_name,
		.on_header_field_complete = on_name_end,
		.on_header_value = on_text,
		.on_headers_complete = on_head_end,
		.on_body = on_body,
		.on_message_complete = on_end,
	};

	memset(reader, 0, offsetof(struct http_reader, fields));
	reader->ops = ops;
	reader->kind = kind;
	*reader->text = '\0';
	llhttp_init(&reader->parser, kind == HTTP_KIND_REQUEST ? HTTP_REQUEST : HTTP_RESPONSE,
		    &settings);
	if (kind != HTTP_KIND_REQUEST)
		allow_plain_line_ends(&reader->parser);
}

ssize_t http_read(struct http_reader *reader, const void *bytes, size_t size_bytes)
{
	const char *start = bytes, *next = start;

	while (next < start + size_bytes && reader->phase != HTTP_ENDED) {
		size_t step_bytes = MIN((size_t)(start + size_bytes - next),
					HTTP_MAX_HEAD_BYTES - reader->unused_bytes);
		enum llhttp_errno result;

		if (!step_bytes)
			return refuse(reader, 431, TOO_LARGE);
		reader->unused_bytes += step_bytes;
		result = llhttp_execute(&reader->parser, next, step_bytes);
		if (result == HPE_PAUSED)
			return llhttp_get_error_pos(&reader->parser) - start;
		if (result != HPE_OK)
			return refuse(reader, result == HPE_PAUSED_H2_UPGRADE ? 505 : 400,
				      llhttp_get_error_reason(&reader->parser));
		next += step_bytes;
	}
	return next - start;
}

const char *http_field(const struct http_reader *reader, const char *name)
{
	for (size_t i = 0; i < reader->field_count; i++) {
		if (!strcasecmp(reader->fields[i].name, name))
			return reader->fields[i].value;
	}
	return NULL;
}

size_t http_count_fields(const struct http_reader *reader, const char *name)
{
	size_t count = 0;

	for (size_t i = 0; i < reader->field_count; i++)
		count += !strcasecmp(reader->fields[i].name, name);
	return count;
}

static bool list_has(const char *list, const char *word)
{
	static const char gaps[] = ", \t";

	while (*(list += strspn(list, gaps))) {
		size_t length = strcspn(list, gaps);

		if (!strncasecmp(list, word, length) && !word[length])
			return true;
		list += length;
	}
	return false;
}

bool http_lists(const struct http_reader *reader, const char *name, const char *word)
{
	for (size_t i = 0; i < reader->field_count; i++) {
		if (!strcasecmp(reader->fields[i].name, name) &&
		    list_has(reader->fields[i].value, word))
			return true;
	}
	return false;
}
