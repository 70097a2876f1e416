#include "snapshot-format/trace.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>
#include <sys/stat.h>

#include "snapshot-format/base/window.h"

#define MAX_LINE_BYTES 4096
#define MAX_LINES      (2 * MAX_TRACE_ENTRIES)
#define MAX_FILE_BYTES GIB

enum encoding {
	ENCODING_UTF8,
	ENCODING_UTF16_LE,
	ENCODING_UTF16_BE,
};

struct text_file {
	FILE *file;
	const char *path;
	enum encoding encoding;
	bool after_cr;
	uint64_t line_number, read_bytes, entry_count;
	struct page_set touched, written;
	char line[MAX_LINE_BYTES + 1];
};

int trace_append(struct trace *trace, uint64_t page, bool written, struct error *err)
{
	struct trace_entry entry = { .page = page, .written = written };

	if (trace_length(trace) == MAX_TRACE_ENTRIES)
		return fail(err, E2BIG,
			    "a trace can list at most %" PRIu64 " pages; record a shorter run",
			    MAX_TRACE_ENTRIES);
	return buffer_append(&trace->entries, &entry, sizeof(entry), err);
}

void trace_free(struct trace *trace)
{
	buffer_free(&trace->entries);
}

/* Byte order marks start with bytes that a trace cannot, so one byte of look-ahead will do. */
static void detect_encoding(struct text_file *text)
{
	int first = getc(text->file);

	if (first != 0xff && first != 0xfe)
		ungetc(first, text->file);
	else if (getc(text->file) == (first ^ 1))
		text->encoding = first == 0xff ? ENCODING_UTF16_LE : ENCODING_UTF16_BE;
	else
		ungetc('\0', text->file); /* to be refused as not text */
}

/* Only ASCII means anything in a trace, so other UTF-16 characters all become '?'. */
static int next_character(struct text_file *text)
{
	int first = getc_unlocked(text->file), second, unit;

	if (text->encoding == ENCODING_UTF8 || first == EOF)
		return first;
	second = getc_unlocked(text->file);
	if (second == EOF)
		return '?';
	unit = text->encoding == ENCODING_UTF16_LE ? second << 8 | first : first << 8 | second;
	return unit < 0x80 ? unit : '?';
}

static int refuse_length(const char *path, struct error *err)
{
	return fail(err, E2BIG,
		    "%s is too long: a trace has at most %" PRIu64
		    " entries, twice as many lines, and 1 GiB; record a shorter run",
		    path, MAX_TRACE_ENTRIES);
}

/* Returns 1 with a line that ended in LF, CRLF, CR or the end of the file; 0 if there is none. */
static int read_line(struct text_file *text, struct error *err)
{
	size_t length = 0;
	int c = next_character(text);

	if (text->after_cr && c == '\n')
		c = next_character(text);
	text->line_number++;
	for (; c != EOF && c != '\n' && c != '\r'; c = next_character(text)) {
		if (!c || length == MAX_LINE_BYTES)
			return fail(err, EINVAL,
				    "%s is not a trace: line %" PRIu64
				    " is binary or too long; make one with 'thaw restore --record'",
				    text->path, text->line_number);
		text->line[length++] = (char)c;
	}
	if (ferror(text->file))
		return fail_errno(err, "cannot read %s", text->path);
	text->read_bytes += length;
	if (text->line_number > MAX_LINES || text->read_bytes > MAX_FILE_BYTES)
		return refuse_length(text->path, err);
	text->line[length] = '\0';
	text->after_cr = c == '\r';
	return length || c != EOF;
}

/* An entry that says nothing new is dropped, so a trace takes only what its pages need. */
static int add_entry(struct text_file *text, struct trace *trace, uint64_t page, bool written,
		     struct error *err)
{
	uint64_t news =
		page_set_add(&text->touched, page_window(page), page_bit(page)) |
		page_set_add(&text->written, page_window(page), written ? page_bit(page) : 0);

	if (++text->entry_count > MAX_TRACE_ENTRIES)
		return refuse_length(text->path, err);
	return news ? trace_append(trace, page, written, err) : 0;
}

static int parse_line(struct text_file *text, uint64_t page_count, struct trace *trace,
		      struct error *err)
{
	static const char utf8_mark[] = "\xef\xbb\xbf", spaces[] = " \t";
	char *line = text->line, *number, *access, *rest;
	uint64_t page;

	/* Not only on the first line: traces may have been joined with cat. */
	if (!strncmp(line, utf8_mark, strlen(utf8_mark)))
		line += strlen(utf8_mark);
	*strchrnul(line, '#') = '\0';
	number = strtok_r(line, spaces, &rest);
	if (!number)
		return 0;
	access = strtok_r(NULL, spaces, &rest);
	if (!parse_number(number, &page) || !access || strtok_r(NULL, spaces, &rest) ||
	    (strcasecmp(access, "r") != 0 && strcasecmp(access, "w") != 0))
		return fail(err, EINVAL,
			    "%s, line %" PRIu64
			    ": expected a page number and r or w, such as '1234 r'",
			    text->path, text->line_number);
	if (page >= page_count)
		return fail(err, ERANGE,
			    "%s, line %" PRIu64 ": page %" PRIu64 " is past the last page, %" PRIu64
			    "; use a trace that was recorded from this snapshot",
			    text->path, text->line_number, page, page_count - 1);
	return add_entry(text, trace, page, !strcasecmp(access, "w"), err);
}

static int read_lines(struct text_file *text, uint64_t page_count, struct trace *trace,
		      struct error *err)
{
	struct stat status;
	int result;

	if (!fstat(fileno(text->file), &status) && (uint64_t)status.st_size > MAX_FILE_BYTES)
		return refuse_length(text->path, err);
	if (page_set_init(&text->touched, page_count, err) ||
	    page_set_init(&text->written, page_count, err))
		return -1;
	detect_encoding(text);
	while ((result = read_line(text, err)) > 0) {
		if (parse_line(text, page_count, trace, err))
			return -1;
	}
	return result;
}

int trace_read(struct trace *trace, const char *path, uint64_t page_count, struct error *err)
{
	struct text_file text = { .file = fopen(path, "re"), .path = path };
	int result;

	*trace = (struct trace){ 0 };
	if (!text.file)
		return fail_errno(err, "cannot open %s", path);
	result = read_lines(&text, page_count, trace, err);
	page_set_free(&text.touched);
	page_set_free(&text.written);
	fclose(text.file);
	if (!result && !trace_length(trace))
		result = fail(err, EINVAL,
			      "%s lists no pages; make a trace with 'thaw restore --record'", path);
	if (result)
		trace_free(trace);
	return result;
}

int trace_write(const struct trace *trace, struct output *output, struct error *err)
{
	enum {
		LONGEST_LINE = 16
	};
	char text[16 * KIB];
	size_t length = snprintf(text, sizeof(text), "# thaw trace: PAGE r|w, by first touch\n");

	for (size_t i = 0; i < trace_length(trace); i++) {
		const struct trace_entry *entry = trace_entry(trace, i);

		if (length + LONGEST_LINE > sizeof(text)) {
			if (output_write(output, text, length, err))
				return -1;
			length = 0;
		}
		length += snprintf(text + length, LONGEST_LINE, "%u %c\n", entry->page,
				   entry->written ? 'w' : 'r');
	}
	if (output_write(output, text, length, err))
		return -1;
	return output_commit(output, err);
}
