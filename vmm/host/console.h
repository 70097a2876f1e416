/* What the guest prints: passes it on, and watches it for a text. */
#pragma once

#include <stdatomic.h>

#include "snapshot-format/base/util.h"

#define MAX_WATCH_BYTES	   1024
#define CONSOLE_TAIL_BYTES 8192

#define CONSOLE_STALL "its console to be read"

struct console {
	/* Fixed once the guest runs. */
	int fd;
	int log_fd; /* gets a copy, unless it is -1 */
	int far_fd; /* if fd is a pty, its other end: output that nobody reads there is dropped */
	const char *bounded_path; /* NULL unless fd is the log of a name */

	/* Under the lock, which is never held across a write. */
	pthread_mutex_t lock;
	struct buffer unwritten;
	atomic_bool has_unwritten; /* may be read without it */
	bool mid_line;
	char text[MAX_WATCH_BYTES];
	size_t text_bytes;	       /* 0 when not watching */
	char tail[CONSOLE_TAIL_BYTES]; /* a ring of what it printed, less the carriage returns */
	uint64_t printed_bytes;
	uint64_t matched_from; /* what came before that count is no part of a text */

	pthread_mutex_t write_lock; /* taken first; keeps the bytes in order */
	bool dropped;		    /* under that: for lack of room */
	bool stall_reported;	    /* likewise */

	atomic_bool stalled;	 /* the guest has been waiting a while for a reader */
	atomic_bool says_halted; /* it has printed Linux's last words; the owner clears this */
};

/*
 * Takes over fd, unless it is a standard stream. `text` may be NULL. Carriage returns do not count,
 * in it or in what is printed.
 */
void console_init(struct console *console, int fd, const char *text);
void console_free(struct console *console);

/* Watches for a text anew. The guest must be standing still. */
void console_watch(struct console *console, const char *text);

/* Forgets how much of a text has come. The guest must be standing still. */
void console_start_afresh(struct console *console);

/* Queues a byte without blocking. Returns 1 the first time that the text is complete. */
int console_put(struct console *console, char byte, struct error *err);

uint64_t console_printed_bytes(struct console *console);

/* Gives its last lines, fit for a terminal, or an empty string. */
void console_last_lines(struct console *console, unsigned int count,
			char text[CONSOLE_TAIL_BYTES + 1]);

/* Writes what is queued. A signal makes it return early, and the rest stays queued. */
int console_flush(struct console *console, struct error *err);

/* Flushes for the last time, giving up on a reader that takes nothing for timeout_ms. */
int console_finish(struct console *console, int timeout_ms, struct error *err);
