/*
 * A file of lines, which the pool never waits for. What a slow reader or a full disk does not take
 * is kept, up to a limit. Lines past that are lost whole, and counted.
 */
#pragma once

#include "vmm/host/json.h"
#include "vmm/host/loop.h"

/* All zeros is one that is not open. */
struct log {
	const char *path;
	struct watch watch;
	bool is_regular;
	bool is_bounded; /* it is a name's; the owner sets this */
	bool has_failed; /* and it has said so */
	struct buffer unwritten;
	uint64_t lost_lines;
};

/* Call log_close() afterwards, even if this fails. */
int log_open(struct log *log, const char *path, struct loop *loop, struct error *err);

/* Opens its path again. If that fails, it says so and keeps the old file. */
void log_reopen(struct log *log);

/* The line has no end yet. */
void log_add(struct log *log, const char *line);

/* Starts a line of JSON, with the time. log_add_entry() takes that over. */
json_object *log_new_entry(void);
void log_add_entry(struct log *log, json_object *entry);

/* Gives a reader a moment to take the rest. Fails if any line has been lost. */
int log_finish(struct log *log, struct error *err);
void log_close(struct log *log);
