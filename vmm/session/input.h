/*
 * Carries standard input to the guest's serial port, no faster than the guest takes it.
 *
 * A real port is slow, and drivers count on that: Linux gives up on one that never runs dry, and
 * needs time outside its interrupt handler to pass the bytes on. So input goes in bursts, and after
 * each the port stays empty for as long as the guest took to read it.
 */
#pragma once

#include "vmm/host/loop.h"
#include "vmm/machine/machine.h"

struct input {
	struct watch watch, rest_watch; /* standard input, and a timer */
	struct machine *machine;
	bool ended;
	bool terminal;	      /* so Ctrl-A x quits */
	bool escaped;	      /* Ctrl-A was the last key */
	struct buffer unsent; /* only a terminal is read ahead of the guest */
	size_t burst_bytes;   /* sent since the last rest */
	uint64_t burst_end_ns;
};

/* `fd` is -1 for no input. */
void input_start(struct input *input, int fd, struct machine *machine, struct loop *loop);

/* Call whenever the machine has notified. */
void input_update(struct input *input);
void input_stop(struct input *input);
