#include "snapshot-format/storage/reference.h"

#include <ctype.h>
#include <stdio.h>

#define SCHEME "docker://"
#define LOWER  "abcdefghijklmnopqrstuvwxyz0123456789"

static bool copy_if_made_of(char *to, size_t room_bytes, const char *text, const char *characters)
{
	return *text && !text[strspn(text, characters)] &&
	       (size_t)snprintf(to, room_bytes, "%s", text) < room_bytes;
}

/* Cuts a text at its last such character, and returns what followed, or NULL. */
static char *cut(char *text, char mark)
{
	char *found = strrchr(text, mark);

	if (found)
		*found++ = '\0';
	return found;
}

static bool parse_name(struct reference *reference, char *text)
{
	char *slash = strchr(text, '/');

	for (char *c = text; *c; c++)
		*c = (char)tolower((unsigned char)*c);
	stpcpy(reference->host, DOCKER_HUB);
	if (slash && (text + strcspn(text, ".:") < slash ||
		      !strncmp(text, "localhost/", strlen("localhost/")))) {
		*slash = '\0';
		if (!copy_if_made_of(reference->host, sizeof(reference->host), text, LOWER ".:-[]"))
			return false;
		text = slash + 1;
	}
	if (!isalnum((unsigned char)*text) || !isalnum((unsigned char)text[strlen(text) - 1]) ||
	    strstr(text, "//") || strstr(text, "/."))
		return false;
	if (!strcmp(reference->host, DOCKER_HUB) && !strchr(text, '/'))
		stpcpy(reference->name, "library/");
	return copy_if_made_of(strchr(reference->name, '\0'),
			       sizeof(reference->name) - strlen(reference->name), text,
			       LOWER "._-/");
}

static bool parse(struct reference *reference, char *text)
{
	const char *ancestor = cut(text, '~'), *digest = cut(text, '@');
	const char *tag = cut(strrchr(text, '/') ?: text, ':');
	uint64_t number = 0;

	if (ancestor && (!digest || !parse_number(ancestor, &number) || number > UINT8_MAX))
		return false;
	reference->ancestor = number;
	reference->manifest.is_set = digest;
	if (digest && !digest_parse(digest, &reference->manifest.digest))
		return false;
	if (tag && (*tag == '.' || *tag == '-'))
		return false;
	return copy_if_made_of(reference->tag, sizeof(reference->tag), tag ?: "latest",
			       LOWER "ABCDEFGHIJKLMNOPQRSTUVWXYZ._-") &&
	       parse_name(reference, text);
}

int reference_parse(struct reference *reference, const char *location, struct error *err)
{
	char text[1024];
	size_t length = snprintf(text, sizeof(text), "%s", location + strlen(SCHEME));

	*reference = (struct reference){ 0 };
	while (length && length < sizeof(text) && isspace((unsigned char)text[length - 1]))
		text[--length] = '\0';
	/* It may have been given a password, so it is not shown. */
	if (length >= sizeof(text) || !parse(reference, text))
		return fail(
			err, EINVAL,
			"a reference is docker://REGISTRY/NAME:TAG or docker://REGISTRY/NAME@sha256:HEX; for a password, use 'docker login' or 'podman login'");
	return 0;
}

struct reference_text reference_format(const struct reference *reference)
{
	struct reference_text whole;
	char ancestor[16] = "";

	if (reference->ancestor)
		snprintf(ancestor, sizeof(ancestor), "~%u", reference->ancestor % 256);
	if (reference->manifest.is_set)
		snprintf(whole.text, sizeof(whole.text), SCHEME "%s/%s@%s%s", reference->host,
			 reference->name, digest_format(&reference->manifest.digest).text,
			 ancestor);
	else
		snprintf(whole.text, sizeof(whole.text), SCHEME "%s/%s:%s", reference->host,
			 reference->name, reference->tag);
	return whole;
}
