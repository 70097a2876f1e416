/*
 * Carries standard input to the guest's serial port, no faster than the guest takes it.
 *
 * A real port is slow, and drivers count on that: Linux gives up on one that never runs dry, and
 * needs time outside its interrupt handler to pass the bytes on. So input goes in bursts, and after
 * each the port stays empty for as long as the guest took to read it.
 */
#pragma once

#include "vmm/core/part.h"

struct input {
	struct part part;
	struct watch watch; /* the owner sets its descriptor, to -1 for no input */
	struct watch rest_watch;
	bool ended;
	bool terminal;	      /* so Ctrl-A x quits */
	bool escaped;	      /* Ctrl-A was the last key */
	struct buffer unsent; /* only a terminal is read ahead of the guest */
	size_t burst_bytes;   /* sent since the last rest */
	uint64_t burst_end_ns;
};

/* It may make the terminal raw, so call terminal_restore() at the end. */
extern const struct part_ops input_ops;
