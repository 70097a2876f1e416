/*
 * Turns what comes through a pipe from a terminal into whole lines of plain UTF-8, for a log.
 * Carriage returns, escape sequences and other control characters go.
 */
#pragma once

#include "vmm/pool/log.h"

/* A longer line is split. */
#define MAX_LINE_BYTES (16 * KIB)

#define REQUEST_ID_BYTES 129

struct lines {
	struct watch watch;
	struct log *log; /* NULL if there is no pipe */
	bool is_json;
	uint64_t guest_number; /* 0 for the pool's own messages */
	char request_id[REQUEST_ID_BYTES];

	enum {
		LINES_IN_TEXT,
		LINES_AFTER_RETURN,
		LINES_AFTER_ESCAPE,
		LINES_IN_SEQUENCE, /* such as a colour */
		LINES_IN_STRING,   /* such as a window's title */
	} state;
	size_t size_bytes;
	char line[MAX_LINE_BYTES + 1];
};

/* Takes over the reading end, which must not block. With -1, the other functions do nothing. */
void lines_open(struct lines *lines, int fd, struct log *log, bool is_json, uint64_t guest_number,
		struct loop *loop);

/* Logs all that has come, even half a line. What follows belongs to that request, or with "" none.
 */
void lines_turn_to(struct lines *lines, const char *request_id);

/* Reads and logs nothing. */
void lines_close(struct lines *lines);
