/* A 16550A serial port, connected to the console. */
#pragma once

#include <assert.h>

#include "snapshot-format/base/util.h"

#define SERIAL_INPUT_BYTES 4096

struct machine;

/* Stored as the "serial" record. */
struct serial_state {
	uint8_t ier, lcr, mcr, fcr, scratch, divisor_low, divisor_high;
	uint8_t transmit_irq; /* "transmitter empty" has not been acknowledged */
	uint8_t polls;	      /* reads of the line status in a row */
	uint8_t has_looped, looped;
	uint8_t reserved;
	uint16_t input_start, input_bytes; /* a ring */
	uint8_t input[SERIAL_INPUT_BYTES];
};
static_assert(sizeof(struct serial_state) == 16 + SERIAL_INPUT_BYTES, "");

struct serial {
	pthread_mutex_t lock; /* covers the rest */
	struct serial_state state;
	bool irq_level;
};

void serial_init(struct serial *serial);

/* How much input the port can take. The machine is notified when the guest has read it all. */
size_t serial_input_room(struct machine *machine);

/* Returns how many bytes it took. */
size_t serial_add_input(struct machine *machine, const uint8_t *data, size_t size_bytes);
