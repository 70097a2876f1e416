#include "vmm/cli/warm-up.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define SPACES " \t\r\n"

/* Returns NULL if the text does not start with one. A path may have spaces, so no guess will do. */
static const char *find_method(const char *text)
{
	static const char *const methods[] = { "GET", "POST", "PUT", "PATCH", "DELETE" };
	size_t length = strcspn(text, SPACES);

	for (size_t i = 0; i < ARRAY_SIZE(methods); i++) {
		if (length == strlen(methods[i]) && !strncasecmp(text, methods[i], length) &&
		    (text[length] || !strcmp(text, methods[i])))
			return methods[i];
	}
	return NULL;
}

static int read_body(struct buffer *body, const char *text, struct error *err)
{
	int length = (int)strlen(text);
	char path[PATH_MAX];

	length -= length && text[length - 1] == '\r';
	if (*text != '@')
		return length ? buffer_append(body, text, length, err) : 0;
	snprintf(path, sizeof(path), "%.*s", length - 1, text + 1);
	return buffer_read_file(body, path, MAX_BODY_BYTES, err);
}

int cli_parse_warm_up(const struct command *command, const char *text, struct http_request *request)
{
	const char *path = text + strspn(text, SPACES), *method = find_method(path), *body;
	struct error err;

	if (method)
		path += strlen(method) + strspn(path + strlen(method), SPACES);
	if ((method && !*path) || !strncasecmp(path, "http://", strlen("http://")) ||
	    !strncasecmp(path, "https://", strlen("https://")))
		return cli_usage_error(
			command,
			"--warm-up takes a path such as /health, or 'POST /path BODY', not '%s'",
			text);
	request->method = method && strcmp(method, "GET") != 0 ? method : NULL;
	body = path + strcspn(path, request->method ? SPACES : "\r");
	request->path = strndup(path, body - path);
	if (!request->path)
		return cli_usage_error(command, "there is no memory left for --warm-up");
	if (request->method && read_body(&request->body, body + strspn(body, SPACES), &err))
		return report_error(&err);
	return CLI_GO_ON;
}

void cli_free_warm_up(struct http_request *request)
{
	free((char *)request->path);
	buffer_free(&request->body);
}
