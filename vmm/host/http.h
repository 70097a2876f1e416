/*
 * Reads one HTTP/1 message that a stranger sent, in fixed memory. llhttp does the parsing. This
 * collects the head, and refuses whatever two parsers could disagree on.
 */
#pragma once

#include <llhttp.h>

#include "snapshot-format/base/util.h"

/* A head and the trailers after it count together. */
#define HTTP_MAX_HEAD_BYTES   (32 * KIB)
#define HTTP_MAX_FIELDS	      128
#define HTTP_MAX_TARGET_BYTES (8 * KIB)

enum http_kind {
	HTTP_KIND_REQUEST,
	HTTP_KIND_RESPONSE,
	HTTP_KIND_RESPONSE_TO_HEAD,
};

enum http_framing {
	HTTP_NO_BODY,
	HTTP_BY_LENGTH,
	HTTP_BY_CHUNKS,
	HTTP_BY_CLOSING,
};

/* A name is a token. A value has no control character but tabs, and no blank at either end. */
struct http_field {
	const char *name, *value;
};

struct http_reader;

struct http_reader_ops {
	/* Optional. May call http_refuse(). */
	void (*head)(struct http_reader *reader);
	void (*body)(struct http_reader *reader, const char *bytes, size_t size_bytes);
};

struct http_reader {
	const struct http_reader_ops *ops;
	enum http_kind kind;
	enum {
		HTTP_IN_HEAD,
		HTTP_IN_BODY,
		HTTP_ENDED,
	} phase;

	/* Once it has failed: the status that a server would answer with, and why. */
	unsigned int refusal;
	const char *reason;

	/* Once the head is whole. */
	const char *method;
	unsigned int status;
	bool is_old; /* HTTP/1.0 */
	bool keeps_alive, upgrades;
	enum http_framing framing;
	uint64_t length_bytes; /* with HTTP_BY_LENGTH */
	size_t field_count;    /* the trailers follow those */

	llhttp_t parser;
	size_t total_fields, text_bytes;
	size_t unused_bytes; /* that have come since the start, the head or a piece of the body */
	bool is_in_name;
	struct http_field fields[HTTP_MAX_FIELDS];
	char text[HTTP_MAX_HEAD_BYTES + 1]; /* starts with the target, or the reason phrase */
};

void http_reader_init(struct http_reader *reader, enum http_kind kind,
		      const struct http_reader_ops *ops);

/* Returns how many bytes it has taken, which is all up to the message's end, or -1. */
ssize_t http_read(struct http_reader *reader, const void *bytes, size_t size_bytes);

/* Makes the reading fail. The reason must last. */
void http_refuse(struct http_reader *reader, unsigned int status, const char *reason);

/* The value of the first field of the head with that name, or NULL. */
const char *http_field(const struct http_reader *reader, const char *name);
size_t http_count_fields(const struct http_reader *reader, const char *name);

/* Whether any field of the head with that name has a word in its list. */
bool http_lists(const struct http_reader *reader, const char *name, const char *word);
