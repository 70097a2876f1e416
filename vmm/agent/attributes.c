/*
 * The list is what `getfattr --dump --encoding=hex` prints: "# file: PATH", and then a line of
 * NAME=0xVALUE for each attribute. In paths and names, a backslash starts three octal digits.
 */
#include <err.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "vmm/agent/agent.h"

#define LIST	   HOME_FOLDER "/attributes"
#define FILE_LABEL "# file: "

static char digits_value(const char *digits, size_t count, int base)
{
	char copy[4] = "";

	memcpy(copy, digits, count);
	return (char)strtoul(copy, NULL, base);
}

static char *unescape(char *text)
{
	char *to = text;

	for (const char *from = text; *from; from++) {
		if (*from == '\\' && strspn(from + 1, "01234567") >= 3) {
			*to++ = digits_value(from + 1, 3, 8);
			from += 3;
		} else {
			*to++ = *from;
		}
	}
	*to = '\0';
	return text;
}

static void set_attribute(const char *path, char *line)
{
	char *value = strchrnul(line, '=');
	size_t size_bytes = strlen(value) > strlen("=0x") ? (strlen(value) - strlen("=0x")) / 2 : 0;

	if (*value)
		*value++ = '\0';
	for (size_t i = 0; i < size_bytes; i++)
		value[i] = digits_value(value + strlen("0x") + 2 * i, 2, 16);
	if (lsetxattr(path, unescape(line), value, size_bytes, 0))
		warn("cannot give %s its attribute %s", path, line);
}

void attributes_restore(void)
{
	FILE *list = fopen(LIST, "re");
	char *line = NULL, *path = NULL;
	size_t room_bytes = 0;

	if (!list)
		return;
	while (getline(&line, &room_bytes, list) > 0) {
		*strchrnul(line, '\n') = '\0';
		if (!strncmp(line, FILE_LABEL, strlen(FILE_LABEL))) {
			free(path);
			path = strdup(unescape(line + strlen(FILE_LABEL)));
		} else if (*line && path) {
			set_attribute(path, line);
		}
	}
	free(path);
	free(line);
	fclose(list);
	unlink(LIST);
}
