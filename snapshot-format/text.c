#include "snapshot-format/text.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "snapshot-format/util.h"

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

bool parse_size(const char *text, uint64_t *size_bytes)
{
	static const char units[] = "kmgt";
	const char *unit;
	char *end;
	double value = strtod(text, &end);

	/* strtod() would also take a sign, an exponent, "inf" and more. */
	if (end == text || end != text + strspn(text, "0123456789."))
		return false;
	end += strspn(end, " ");
	unit = *end ? strchr(units, tolower((unsigned char)*end)) : NULL;
	if (unit)
		value *= (double)(KIB << (10 * (unit - units)));
	end += unit != NULL;
	if (*end && strcasecmp(end, "b") != 0 && strcasecmp(end, "ib") != 0)
		return false;
	*size_bytes = value < 0x1p62 ? (uint64_t)value : UINT64_C(1) << 62;
	return true;
}

bool text_is_printable(const char *text, size_t room_bytes)
{
	for (size_t i = 0; i < room_bytes; i++) {
		if (iscntrl((unsigned char)text[i]))
			return !text[i];
	}
	return false;
}

const char *variable(const char *name)
{
	const char *value = getenv(name);

	return value && *value ? value : NULL;
}
