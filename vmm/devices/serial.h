/* A 16550A serial port, connected to the console. */
#pragma once

#include "snapshot-format/base/util.h"

#define SERIAL_INPUT_BYTES 4096

struct machine;
struct serial;

/* To be given to free(). */
struct serial *serial_create(struct error *err);

/* How much input the port can take. The machine is notified when the guest has read it all. */
size_t serial_input_room(struct machine *machine);

/* Returns how many bytes it took. */
size_t serial_add_input(struct machine *machine, const uint8_t *data, size_t size_bytes);
