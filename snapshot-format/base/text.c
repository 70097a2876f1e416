#include "snapshot-format/base/text.h"

#include <ctype.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "snapshot-format/base/macros.h"

#define YEAR_NS (366 * 86400e9)

bool parse_number(const char *text, uint64_t *value)
{
	bool hex = !strncasecmp(text, "0x", 2);
	const char *digits = hex ? text + 2 : text;

	/* strtoull() would also take spaces and a sign. */
	if (!*digits || digits[strspn(digits, hex ? "0123456789abcdefABCDEF" : "0123456789")])
		return false;
	errno = 0;
	*value = strtoull(digits, NULL, hex ? 16 : 10);
	return !errno;
}

const char *parse_decimal(const char *text, double *value)
{
	char *end;

	*value = strtod(text, &end);
	/* strtod() would also take a sign, an exponent, "inf" and more. */
	if (end == text || end != text + strspn(text, "0123456789."))
		return NULL;
	return end + strspn(end, " ");
}

bool parse_size(const char *text, uint64_t *size_bytes)
{
	static const char units[] = "kmgt";
	double value;
	const char *unit, *end = parse_decimal(text, &value);

	if (!end)
		return false;
	unit = *end ? strchr(units, tolower((unsigned char)*end)) : NULL;
	if (unit)
		value *= (double)(KIB << (10 * (unit - units)));
	end += unit != NULL;
	if (!strncasecmp(end, "ib", strlen("ib")))
		end += strlen("ib");
	else if (tolower((unsigned char)*end) == 'b')
		end++;
	/* A variable from a file with CRLF line ends has the CR too. */
	if (end[strspn(end, " \t\r\n")])
		return false;
	*size_bytes = value < 0x1p62 ? (uint64_t)value : UINT64_C(1) << 62;
	return true;
}

size_t text_to_plain(uint8_t *bytes, size_t size_bytes)
{
	bool little = size_bytes >= 2 && bytes[0] == 0xff && bytes[1] == 0xfe;
	bool big = size_bytes >= 2 && bytes[0] == 0xfe && bytes[1] == 0xff;
	size_t step = little || big ? 2 : 1, start = little || big ? 2 : 0, length = 0;

	if (size_bytes >= 3 && !memcmp(bytes, "\xef\xbb\xbf", 3))
		start = 3;
	for (size_t i = start; i < size_bytes; i += step) {
		if (i + step > size_bytes || (step == 2 && bytes[i + little]) ||
		    !(isprint(bytes[i + big]) || isspace(bytes[i + big])))
			return size_bytes;
	}
	for (size_t i = start; i < size_bytes; i += step) {
		bool before_lf = i + step < size_bytes && bytes[i + step + big] == '\n';

		if (bytes[i + big] != '\r')
			bytes[length++] = bytes[i + big];
		else if (!before_lf)
			bytes[length++] = '\n';
	}
	return length;
}

bool parse_duration(const char *text, uint64_t *duration_ns)
{
	static const struct {
		const char *name;
		double ns;
	} units[] = { { "", 1e9 }, { "s", 1e9 }, { "ms", 1e6 }, { "m", 60e9 }, { "h", 3600e9 } };
	double value;
	const char *unit = parse_decimal(text, &value);

	for (size_t i = 0; unit && i < ARRAY_SIZE(units); i++) {
		size_t length = strlen(units[i].name);

		if (strncasecmp(unit, units[i].name, length) != 0 ||
		    unit[length + strspn(unit + length, " \t\r\n")] ||
		    value * units[i].ns > YEAR_NS)
			continue;
		*duration_ns = (uint64_t)(value * units[i].ns);
		return true;
	}
	return false;
}

bool text_is_printable(const char *text, size_t room_bytes)
{
	for (size_t i = 0; i < room_bytes; i++) {
		if (iscntrl((unsigned char)text[i]))
			return !text[i];
	}
	return false;
}

void text_add_tail(char *text, size_t room_bytes, const uint8_t *bytes, size_t size_bytes)
{
	size_t new_bytes = size_bytes < room_bytes ? size_bytes : room_bytes - 1;
	size_t old_bytes = strlen(text);
	char *next;

	if (old_bytes + new_bytes >= room_bytes) {
		size_t kept_bytes = room_bytes - 1 - new_bytes;

		memmove(text, text + old_bytes - kept_bytes, kept_bytes);
		old_bytes = kept_bytes;
	}
	next = text + old_bytes;
	for (size_t i = size_bytes - new_bytes; i < size_bytes; i++) {
		if (!iscntrl(bytes[i]) || bytes[i] == '\n' || bytes[i] == '\t')
			*next++ = (char)bytes[i];
	}
	*next = '\0';
}

/* Returns 0 unless it is a character of several bytes, in its shortest form. */
static size_t character_bytes(const uint8_t *bytes)
{
	static const uint32_t lowest[] = { [2] = 0xa0, [3] = 0x800, [4] = 0x10000 };
	size_t size_bytes = *bytes >= 0xf0 ? 4 : *bytes >= 0xe0 ? 3 : 2;
	uint32_t code = *bytes & 0x7f >> size_bytes;

	if (*bytes < 0xc0 || *bytes > 0xf4)
		return 0;
	for (size_t i = 1; i < size_bytes; i++) {
		if ((bytes[i] & 0xc0) != 0x80)
			return 0;
		code = code << 6 | (bytes[i] & 0x3f);
	}
	if (code < lowest[size_bytes] || code > 0x10ffff || (code >= 0xd800 && code <= 0xdfff))
		return 0;
	return size_bytes;
}

void text_to_utf8(char *copy, const char *text)
{
	while (*text) {
		size_t size_bytes = isascii(*text) ? 1 : character_bytes((const uint8_t *)text);

		copy = size_bytes ? mempcpy(copy, text, size_bytes) : stpcpy(copy, "\ufffd");
		text += size_bytes ?: 1;
	}
	*copy = '\0';
}

const char *variable(const char *name)
{
	const char *value = getenv(name);

	return value && *value ? value : NULL;
}
