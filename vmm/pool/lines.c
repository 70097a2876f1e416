#include "vmm/pool/lines.h"

#include <ctype.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#define ESCAPE '\033'

/* A serial port writes a byte at a time. To wake for each would slow the guest's answer. */
#define REST_NS (10 * NS_PER_MS)

/* As much as a pipe holds, so one read takes all that had been written. */
#define PIPE_BYTES (64 * KIB)

/* Room for the longest character, so that a line is split between two. */
#define MAX_CHARACTER_BYTES 4

static void end_line(struct lines *lines)
{
	char text[UTF8_ROOM(MAX_LINE_BYTES)];
	json_object *entry;

	lines->line[lines->size_bytes] = '\0';
	lines->size_bytes = 0;
	text_to_utf8(text, lines->line);
	if (!lines->is_json) {
		log_add(lines->log, text);
		return;
	}
	entry = log_new_entry();
	if (lines->guest_number)
		json_add_count(entry, "guest", lines->guest_number);
	else
		json_add_text(entry, "guest", NULL);
	json_add_text(entry, "request_id", *lines->request_id ? lines->request_id : NULL);
	json_add_text(entry, "line", text);
	log_add_entry(lines->log, entry);
}

static void add_to_line(struct lines *lines, uint8_t byte)
{
	bool starts_character = (byte & 0xc0) != 0x80;

	if (lines->size_bytes == MAX_LINE_BYTES ||
	    (starts_character && byte > 0x7f &&
	     lines->size_bytes > MAX_LINE_BYTES - MAX_CHARACTER_BYTES))
		end_line(lines);
	lines->line[lines->size_bytes++] = (char)byte;
}

/* The forms are those of ECMA-48. Returns false for a byte that is no part of one. */
static bool pass_over(struct lines *lines, uint8_t byte)
{
	switch (lines->state) {
	case LINES_AFTER_ESCAPE:
		if (byte == '[')
			lines->state = LINES_IN_SEQUENCE;
		else if (byte == ']')
			lines->state = LINES_IN_STRING;
		else if (byte < ' ' || byte > '/')
			lines->state = LINES_IN_TEXT;
		return isprint(byte);
	case LINES_IN_SEQUENCE:
		if (byte < ' ' || byte >= '@')
			lines->state = LINES_IN_TEXT;
		return isprint(byte);
	case LINES_IN_STRING:
		if (iscntrl(byte))
			lines->state = LINES_IN_TEXT;
		return !iscntrl(byte);
	default:
		return false;
	}
}

/* What would overwrite a line, as a progress bar does, starts a new one. */
static void take_byte(struct lines *lines, uint8_t byte)
{
	if (pass_over(lines, byte))
		return;
	if (lines->state == LINES_AFTER_RETURN && byte != '\r' && byte != '\n' && lines->size_bytes)
		end_line(lines);
	lines->state = LINES_IN_TEXT;
	if (byte == '\r')
		lines->state = LINES_AFTER_RETURN;
	else if (byte == ESCAPE)
		lines->state = LINES_AFTER_ESCAPE;
	else if (byte == '\n')
		end_line(lines);
	else if (byte == '\t' || !iscntrl(byte))
		add_to_line(lines, byte);
}

static ssize_t read_pipe(struct lines *lines)
{
	uint8_t bytes[PIPE_BYTES];
	ssize_t size_bytes = read(lines->watch.fd, bytes, sizeof(bytes));

	for (ssize_t i = 0; i < size_bytes; i++)
		take_byte(lines, bytes[i]);
	return size_bytes;
}

static void on_input(struct watch *watch)
{
	ssize_t size_bytes = read_pipe(container_of(watch, struct lines, watch));

	watch->events = size_bytes < 0 ? POLLIN : 0;
	watch->due_ns = size_bytes > 0 ? monotonic_ns() + REST_NS : 0;
}

void lines_open(struct lines *lines, int fd, struct log *log, bool is_json, uint64_t guest_number,
		struct loop *loop)
{
	memset(lines, 0, offsetof(struct lines, line));
	if (fd < 0)
		return;
	lines->watch = (struct watch){ .fd = fd, .events = POLLIN, .ready = on_input };
	lines->log = log;
	lines->is_json = is_json;
	lines->guest_number = guest_number;
	loop_add(loop, &lines->watch);
}

void lines_turn_to(struct lines *lines, const char *request_id)
{
	if (!lines->log)
		return;
	read_pipe(lines);
	if (lines->size_bytes)
		end_line(lines);
	lines->state = LINES_IN_TEXT;
	snprintf(lines->request_id, sizeof(lines->request_id), "%s", request_id);
}

void lines_close(struct lines *lines)
{
	if (!lines->log)
		return;
	loop_remove(&lines->watch);
	close(lines->watch.fd);
}
