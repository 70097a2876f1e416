#include "snapshot-format/storage/credentials.h"

#include <ctype.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define MAX_FILE_BYTES	MIB
#define BYTE_ORDER_MARK "\xef\xbb\xbf"

#define FIELD(name, member)                                          \
	{                                                            \
		name, offsetof(struct credentials, member),          \
			sizeof(((struct credentials *)NULL)->member) \
	}

/* The file has the same names as the environment, in any case. */
static const struct field {
	const char *name;
	size_t offset, room_bytes;
} fields[] = {
	FIELD("AWS_ACCESS_KEY_ID", id),
	FIELD("AWS_SECRET_ACCESS_KEY", secret),
	FIELD("AWS_SESSION_TOKEN", token),
};

static char *trim(char *text)
{
	size_t length = strlen(text);

	while (length && isspace((unsigned char)text[length - 1]))
		text[--length] = '\0';
	return text + strspn(text, " \t");
}

static int set_field(struct credentials *credentials, const struct field *field, const char *value,
		     struct error *err)
{
	char *text = (char *)credentials + field->offset;

	if (strlen(value) >= field->room_bytes)
		return fail(err, E2BIG, "%s may have at most %zu bytes; check its value",
			    field->name, field->room_bytes - 1);
	strncpy(text, value, field->room_bytes);
	trim(text);
	return 0;
}

/* No key has a blank or a quote in it, so those can only be around it, or start a comment. */
static char *bare_value(char *text)
{
	text += strspn(text, " \t\"'");
	text[strcspn(text, " \t\"'")] = '\0';
	return text;
}

static int parse(struct credentials *credentials, char *text, const char *profile,
		 struct error *err)
{
	bool wanted = false;

	if (!strncmp(text, BYTE_ORDER_MARK, strlen(BYTE_ORDER_MARK)))
		text += strlen(BYTE_ORDER_MARK);
	while (text) {
		char *rest = trim(strsep(&text, "\r\n")), *name;

		if (*rest == '[') {
			rest++;
			wanted = !strcmp(trim(strsep(&rest, "]")), profile);
			continue;
		}
		name = trim(strsep(&rest, "=:"));
		for (size_t i = 0; wanted && rest && i < ARRAY_SIZE(fields); i++) {
			if (!strcasecmp(name, fields[i].name) &&
			    set_field(credentials, &fields[i], bare_value(rest), err))
				return -1;
		}
	}
	return 0;
}

/* A file that is not there is empty, and so is one in a home that is closed to us. */
static char *read_text(const char *path, bool named, struct error *err)
{
	int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY);
	bool absent = fd < 0 && (errno == ENOENT || !named);
	char *text = fd < 0 && !absent ? NULL : allocate(MAX_FILE_BYTES + 1, err);
	ssize_t size_bytes = fd < 0 || !text ? 0 : read(fd, text, MAX_FILE_BYTES + 1);

	if ((fd < 0 && !absent) || size_bytes < 0)
		error_set_errno(err, "cannot read %s", path);
	else if (size_bytes > (ssize_t)MAX_FILE_BYTES)
		error_set(err, EFBIG, "%s is over 1 MiB; name AWS's credentials file", path);
	close_if_open(fd);
	if (!text || size_bytes < 0 || size_bytes > (ssize_t)MAX_FILE_BYTES) {
		free(text);
		return NULL;
	}
	text[text_to_plain((uint8_t *)text, size_bytes)] = '\0';
	return text;
}

bool credentials_path(char path[PATH_MAX])
{
	const char *named = variable("AWS_SHARED_CREDENTIALS_FILE") ?: "";
	const char *home = variable("HOME") ?: "/nonexistent";

	if (*named && strncmp(named, "~/", 2) != 0)
		snprintf(path, PATH_MAX, "%s", named);
	else
		snprintf(path, PATH_MAX, "%s/%s", home, *named ? named + 2 : ".aws/credentials");
	return *named;
}

static int read_file(struct credentials *credentials, struct error *err)
{
	const char *profile = variable("AWS_PROFILE");
	char path[PATH_MAX], *text;
	bool is_named = credentials_path(path);
	int result;

	text = read_text(path, is_named, err);
	if (!text)
		return -1;
	result = parse(credentials, text, profile ?: "default", err);
	free(text);
	if (!result &&
	    (!*credentials->id != !*credentials->secret || (profile && !*credentials->id)))
		return fail(
			err, EINVAL,
			"%s lacks keys for the profile '%s'; give it aws_access_key_id and aws_secret_access_key, or change AWS_PROFILE",
			path, profile ?: "default");
	return result;
}

int credentials_find(struct credentials *credentials, struct error *err)
{
	bool has_id = variable(fields[0].name), has_secret = variable(fields[1].name);

	if (has_id != has_secret)
		return fail(err, EINVAL,
			    "set both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or neither");
	if (!has_id)
		return read_file(credentials, err);
	for (size_t i = 0; i < ARRAY_SIZE(fields); i++) {
		if (set_field(credentials, &fields[i], variable(fields[i].name) ?: "", err))
			return -1;
	}
	return 0;
}

void credentials_refresh(struct credentials *credentials)
{
	struct credentials fresh = { 0 };
	struct error ignored;

	if (!read_file(&fresh, &ignored) && *fresh.id)
		*credentials = fresh;
}
