/* The user's terminal, if standard input is one. However we end, it is left as it was found. */
#pragma once

#include <stdbool.h>

/* Whether standard input may be read. A background job may not read its terminal. */
bool terminal_is_ours(void);

enum terminal_mode {
	TERMINAL_RAW_KEYS, /* our own messages still get their line ends */
	TERMINAL_RAW_BOTH_WAYS,
};

/* Passes every key to the guest from now on. Returns false if there is no terminal. */
bool terminal_make_raw(enum terminal_mode mode);

/* These two are safe in a signal handler. */
void terminal_restore(void);
void terminal_restore_and_die(int signal_number);
