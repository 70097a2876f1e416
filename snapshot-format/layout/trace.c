#include "snapshot-format/layout/trace.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>
#include <sys/stat.h>

#include "snapshot-format/layout/layout.h"

#define MAX_LINE_BYTES 4096
#define MAX_LINES      (2 * MAX_TRACE_ENTRIES)
#define MAX_FILE_BYTES GIB

/* To a reader that knows nothing of annexes, such a line is a comment. */
#define ANNEX_LABEL "#annex "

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

static int append(struct buffer *entries, struct trace_entry entry, struct error *err)
{
	if (entries->size_bytes == MAX_TRACE_ENTRIES * sizeof(entry))
		return fail(err, E2BIG,
			    "a trace can list at most %" PRIu64 " pages; record a shorter run",
			    MAX_TRACE_ENTRIES);
	return buffer_append(entries, &entry, sizeof(entry), err);
}

int trace_append(struct trace *trace, uint64_t page, bool written, struct error *err)
{
	return append(&trace->entries, (struct trace_entry){ page, .written = written }, err);
}

int trace_append_annex(struct trace *trace, unsigned int annex, uint64_t page, struct error *err)
{
	return append(&trace->annex_entries, (struct trace_entry){ page, .annex = annex }, err);
}

int trace_of_annex(struct trace *part, const struct trace *whole, unsigned int annex,
		   uint64_t page_count, struct error *err)
{
	const struct trace all = { .entries = whole->annex_entries };

	for (size_t i = 0; i < trace_length(&all); i++) {
		const struct trace_entry *entry = trace_entry(&all, i);

		if (entry->annex != annex)
			continue;
		if (entry->page >= page_count)
			return fail(
				err, ERANGE,
				"a trace names a page past the end of annex %u; use one that was recorded from this snapshot",
				annex);
		if (trace_append(part, entry->page, false, err))
			return -1;
	}
	return 0;
}

void trace_free(struct trace *trace)
{
	buffer_free(&trace->entries);
	buffer_free(&trace->annex_entries);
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

/* Any other line that starts so is a comment. */
static int parse_annex_line(char *line, struct trace *trace, struct error *err)
{
	char *rest, *first = strtok_r(line, " \t", &rest), *second = strtok_r(NULL, " \t", &rest);
	uint64_t annex, page;

	if (!second || !parse_number(first, &annex) || annex >= MAX_ANNEXES ||
	    !parse_number(second, &page) || page >= MAX_PAGES)
		return 0;
	return trace_append_annex(trace, annex, page, err);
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
	if (!strncasecmp(line, ANNEX_LABEL, strlen(ANNEX_LABEL)))
		return parse_annex_line(line + strlen(ANNEX_LABEL), trace, err);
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

static int write_entries(const struct trace *trace, bool of_annexes, struct output *output,
			 struct error *err)
{
	enum {
		LONGEST_LINE = 32
	};
	char text[16 * KIB];
	size_t length = 0;

	for (size_t i = 0; i < trace_length(trace); i++) {
		const struct trace_entry *entry = trace_entry(trace, i);

		if (length + LONGEST_LINE > sizeof(text)) {
			if (output_write(output, text, length, err))
				return -1;
			length = 0;
		}
		if (of_annexes)
			length += snprintf(text + length, LONGEST_LINE, ANNEX_LABEL "%u %u\n",
					   entry->annex, entry->page);
		else
			length += snprintf(text + length, LONGEST_LINE, "%u %c\n", entry->page,
					   entry->written ? 'w' : 'r');
	}
	return output_write(output, text, length, err);
}

int trace_write(const struct trace *trace, struct output *output, struct error *err)
{
	if (output_printf(output, err, "# thaw trace: PAGE r|w, by first touch\n") ||
	    write_entries(trace, false, output, err) ||
	    write_entries(&(struct trace){ .entries = trace->annex_entries }, true, output, err))
		return -1;
	return output_commit(output, err);
}
