#include "vmm/pool/web/access.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdlib.h>
#include <time.h>

static void print_escaped(FILE *out, const char *text)
{
	for (; *text; text++) {
		unsigned char byte = *text;

		fprintf(out, isprint(byte) && byte != '"' && byte != '\\' ? "%c" : "\\x%02X", byte);
	}
}

static void print_quoted(FILE *out, const char *text)
{
	fputs(" \"", out);
	print_escaped(out, text ?: "-");
	fputc('"', out);
}

/* The Combined Log Format, which every analyser reads, and then our own fields. */
static void print_line(FILE *out, const struct access *access)
{
	const struct http_reader *head = access->head;
	time_t now = time(NULL);
	struct tm fields;
	char date[32];

	strftime(date, sizeof(date), "%d/%b/%Y:%T +0000", gmtime_r(&now, &fields));
	fprintf(out, "%s - - [%s] \"%s", format_host(access->client).text, date,
		head->method ?: "-");
	if (head->method) {
		fputc(' ', out);
		print_escaped(out, head->text);
		fprintf(out, " HTTP/1.%d", !head->is_old);
	}
	fprintf(out, "\" %u %" PRIu64, access->status, access->body_bytes);
	print_quoted(out, http_field(head, "Referer"));
	print_quoted(out, http_field(head, "User-Agent"));
	fprintf(out, " %s %" PRIu64 " %.3f", access->request->id, access->request->guest_number,
		(double)access->duration_ns / NS_PER_S);
	print_quoted(out, access->failure);
}

static void add_foreign_text(json_object *entry, const char *key, const char *text)
{
	char copy[UTF8_ROOM(HTTP_MAX_HEAD_BYTES)];

	if (text)
		text_to_utf8(copy, text);
	json_add_text(entry, key, text ? copy : NULL);
}

static json_object *make_entry(const struct access *access)
{
	const struct pool_request *request = access->request;
	const struct http_reader *head = access->head;
	json_object *entry = log_new_entry();

	if (request->guest_number)
		json_add_count(entry, "guest", request->guest_number);
	else
		json_add_text(entry, "guest", NULL);
	json_add_text(entry, "request_id", request->id);
	json_add_text(entry, "client", format_host(access->client).text);
	json_add_text(entry, "method", head->method);
	add_foreign_text(entry, "target", head->method ? head->text : NULL);
	json_add_count(entry, "status", access->status);
	json_add_count(entry, "bytes", access->body_bytes);
	json_add_fraction(entry, "duration_ms", access->duration_ns, NS_PER_MS);
	add_foreign_text(entry, "referer", http_field(head, "Referer"));
	add_foreign_text(entry, "user_agent", http_field(head, "User-Agent"));
	json_add_text(entry, "failure", access->failure);
	return entry;
}

void access_log_add(struct log *log, bool is_json, const struct access *access)
{
	size_t size_bytes;
	char *line = NULL;
	FILE *out;

	if (is_json) {
		log_add_entry(log, make_entry(access));
		return;
	}
	out = open_memstream(&line, &size_bytes);
	if (out)
		print_line(out, access);
	if (out && !fclose(out))
		log_add(log, line);
	else
		log->lost_lines++;
	free(line);
}
