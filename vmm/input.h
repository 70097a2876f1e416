/* Carries standard input to the guest's serial port, no faster than the guest takes it. */
#pragma once

#include "vmm/loop.h"
#include "vmm/machine.h"

struct input {
	struct watch watch;
	struct machine *machine;
	bool ended;
	bool terminal;	      /* so Ctrl-A x quits */
	bool escaped;	      /* Ctrl-A was the last key */
	struct buffer unsent; /* only a terminal is read ahead of the guest */
};

void input_start(struct input *input, struct machine *machine, struct loop *loop);

/* Call whenever the machine has notified. */
void input_update(struct input *input);
void input_stop(struct input *input);
