#include "snapshot-format/storage/url.h"

#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#define S3_SCHEME "s3://"

/* What may stand in a name of a host, as that of a bucket or a region does. */
#define HOST_CHARACTERS "abcdefghijklmnopqrstuvwxyz0123456789-"

static bool starts_with(const char *text, const char *start)
{
	return !strncasecmp(text, start, strlen(start));
}

bool url_is_s3(const char *location)
{
	return starts_with(location, S3_SCHEME);
}

static bool is_http(const char *location)
{
	return starts_with(location, "http://") || starts_with(location, "https://");
}

bool url_is_remote(const char *location)
{
	return url_is_s3(location) || is_http(location) || url_is_registry(location);
}

bool url_is_registry(const char *location)
{
	return starts_with(location, "docker://");
}

bool url_host_is_loopback(const char *host)
{
	size_t length = *host == '[' ? strcspn(host, "]") + 1 : strcspn(host, ":/?#");

	if (memchr(host, '@', strcspn(host, "/?#")))
		return false;
	if (starts_with(host, "127."))
		return strspn(host, "0123456789.") == length;
	return starts_with(host, "[::1]") ||
	       (starts_with(host, "localhost") && length == strlen("localhost"));
}

bool url_is_private(const char *url)
{
	return starts_with(url, "https://") ||
	       (starts_with(url, "http://") && url_host_is_loopback(url + strlen("http://")));
}

static const char *find_host(const char *location)
{
	return strstr(location, "://") + strlen("://");
}

/* In the key of an S3 object, every character stands for itself. */
static const char *find_query(const char *location)
{
	return location + strcspn(location, url_is_s3(location) ? "" : "?#");
}

/* A password with a bare / ? or # in it looks like a port that is no number. */
static const char *skip_credentials(const char *host)
{
	size_t length = strcspn(host, "/?#"), name_length = strcspn(host, ":");
	const char *at = memrchr(host, '@', length);

	if (!at && *host != '[' && name_length < length &&
	    name_length + 1 + strspn(host + name_length + 1, "0123456789") != length)
		at = strrchr(host, '@');
	return at ? at + 1 : host;
}

void url_name(const char *location, char *out)
{
	const char *host = find_host(location),
		   *rest = url_is_registry(location) ? host : skip_credentials(host);
	const char *end = rest + strcspn(rest, url_is_s3(location) ? "" : "?#");

	snprintf(out, URL_BYTES, "%.*s%.*s", (int)(host - location), location, (int)(end - rest),
		 rest);
}

/* Text that is being put together. Once it is too long, it stays so. */
struct text {
	char *bytes;
	size_t length;
};

/* Unless `kept` is NULL, escapes whatever is not in it or is not plain in any URL. */
static void append(struct text *text, const char *more, size_t length, const char *kept)
{
	for (size_t i = 0; i < length && text->length < URL_BYTES - 4; i++) {
		unsigned char c = more[i];

		if (!kept || (c < 0x80 && isalnum(c)) || strchr("-._~", c) || strchr(kept, c))
			text->bytes[text->length++] = (char)c;
		else
			text->length += sprintf(text->bytes + text->length, "%%%02X", c);
	}
	text->bytes[text->length] = '\0';
}

static void append_all(struct text *text, const char *more, const char *kept)
{
	append(text, more, strlen(more), kept);
}

static int finish(const struct text *text, struct error *err)
{
	if (text->length >= URL_BYTES - 4)
		return fail(err, ENAMETOOLONG, "a URL may have about %d bytes; use a shorter one",
			    URL_BYTES);
	return 0;
}

int url_join(const char *location, const char *path, char *out, struct error *err)
{
	const char *query = find_query(location), *host = find_host(location);
	const char *root = host + MIN(strcspn(host, "/"), (size_t)(query - host));
	const char *slash = memrchr(root, '/', query - root);
	struct text text = { out, 0 };

	for (; slash && starts_with(path, "../"); path += strlen("../"))
		slash = memrchr(root, '/', slash - root);
	if (!slash)
		return fail(
			err, ENOENT,
			"a diff's parent lies above the top of its server; upload the chain with its folders");
	append(&text, location, slash + 1 - location, NULL);
	append_all(&text, path, url_is_s3(location) ? NULL : "/");
	append_all(&text, query, NULL); /* a token for a whole folder is good for the parent too */
	return finish(&text, err);
}

/* Leaves an escape as it is if it is of a control character, or of one in `kept`. */
static void unescape(const char *start, const char *end, const char *kept, char *out)
{
	for (const char *c = start; c < end; c++) {
		bool escape =
			*c == '%' && isxdigit((unsigned char)c[1]) && isxdigit((unsigned char)c[2]);
		int byte = escape ? (int)strtoul((char[]){ c[1], c[2], 0 }, NULL, 16) : 0;

		escape = escape && !iscntrl(byte) && !strchr(kept, byte);
		*out++ = (char)(escape ? byte : *c);
		c += escape ? 2 : 0;
	}
	*out = '\0';
}

void url_file_name(const char *location, char *out)
{
	const char *name = strrchr(location, '/') + 1;

	if (url_is_s3(location))
		stpcpy(out, name);
	else
		unescape(name, name + strlen(name), "/", out);
}

bool url_login(const char *url, char *out)
{
	const char *host = find_host(url), *at = memrchr(host, '@', strcspn(host, "/?#"));

	if (at)
		unescape(host, at, "", out);
	return at;
}

const char *s3_region(void)
{
	return variable("AWS_REGION") ?: variable("AWS_DEFAULT_REGION") ?: "us-east-1";
}

static int locate_object(const char *location, struct text *text, struct error *err)
{
	const char *endpoint = variable("AWS_ENDPOINT_URL_S3") ?: variable("AWS_ENDPOINT_URL");
	const char *bucket = location + strlen(S3_SCHEME), *key = bucket + strcspn(bucket, "/");
	/* A certificate for *.s3 does not cover a name with a dot. */
	bool in_host = !endpoint && bucket + strspn(bucket, HOST_CHARACTERS) == key;

	if (strcspn(bucket, "@") < (size_t)(key - bucket) || skip_credentials(bucket) != bucket)
		return fail(
			err, EINVAL,
			"an s3:// URL takes no credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY");
	if (key == bucket || !*key || !key[1])
		return fail(err, EINVAL, "%s names no object; write s3://BUCKET/KEY", location);
	if (s3_region()[strspn(s3_region(), HOST_CHARACTERS "ABCDEFGHIJKLMNOPQRSTUVWXYZ_")])
		return fail(err, EINVAL,
			    "'%s' is not a region; set AWS_REGION to one such as eu-west-1",
			    s3_region());
	if (endpoint && !is_http(endpoint))
		return fail(err, EINVAL, "AWS_ENDPOINT_URL must start with http:// or https://");
	if (endpoint) {
		append(text, endpoint, strlen(endpoint) - (endpoint[strlen(endpoint) - 1] == '/'),
		       NULL);
	} else {
		append_all(text, "https://", NULL);
		append(text, bucket, in_host ? key - bucket : 0, NULL);
		append_all(text, in_host ? ".s3." : "s3.", NULL);
		append_all(text, s3_region(), NULL);
		append_all(text,
			   starts_with(s3_region(), "cn-") ? ".amazonaws.com.cn" : ".amazonaws.com",
			   NULL);
	}
	append_all(text, in_host ? key : bucket - 1, "/");
	return 0;
}

int url_for_http(const char *location, char *out, struct error *err)
{
	struct text text = { out, 0 };

	if (!url_is_s3(location))
		append_all(&text, location,
			   ":/?#[]@!$&'()*+,;=%"); /* so a space may be typed as it is */
	else if (locate_object(location, &text, err))
		return -1;
	return finish(&text, err);
}
