/*
 * Output is instant, so the transmitter is always empty.
 *
 * Input may be there long before the guest wants it, and a driver that is setting the port up
 * clears the FIFO and throws away a read or two. So input is kept "on the wire", out of the reach
 * of all that, until the guest is listening: it has the receive interrupt on and is not holding us
 * off with RTS, or it is spinning on the line status.
 */
#include "vmm/devices/serial.h"

#include <assert.h>
#include <linux/serial_reg.h>

#include "vmm/devices/device.h"
#include "vmm/machine/machine.h"

#define PORT_COUNT	  8
#define IER_MASK	  0x0f
#define MCR_MASK	  0x1f
#define IIR_FIFOS_ENABLED 0xc0

/* More reads of the line status in a row than any driver makes unless it is waiting for input. */
#define SPINNING_POLLS 16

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

static const struct serial_state initial_state = { .lcr = UART_LCR_WLEN8, .divisor_low = 1 };

struct serial *serial_create(struct error *err)
{
	struct serial *serial = allocate(sizeof(*serial), err);

	if (!serial)
		return NULL;
	pthread_mutex_init(&serial->lock, NULL);
	serial->state = initial_state;
	return serial;
}

static bool has_input(const struct serial_state *state)
{
	bool held_off = (state->mcr & (UART_MCR_DTR | UART_MCR_RTS)) == UART_MCR_DTR;

	if (state->mcr & UART_MCR_LOOP)
		return state->has_looped;
	return state->input_bytes &&
	       (state->polls >= SPINNING_POLLS || (state->ier & UART_IER_RDI && !held_off));
}

static uint8_t pending_interrupt(const struct serial_state *state)
{
	if (state->ier & UART_IER_RDI && has_input(state))
		return UART_IIR_RDI;
	if (state->ier & UART_IER_THRI && state->transmit_irq)
		return UART_IIR_THRI;
	return UART_IIR_NO_INT;
}

static struct serial_state *lock(struct machine *machine)
{
	pthread_mutex_lock(&machine->devices->serial->lock);
	return &machine->devices->serial->state;
}

static void update_irq(struct machine *machine)
{
	struct serial *serial = machine->devices->serial;
	bool level = pending_interrupt(&serial->state) != UART_IIR_NO_INT;

	if (level != serial->irq_level)
		machine_set_irq(machine, IRQ_SERIAL, level);
	serial->irq_level = level;
}

static void update_irq_and_unlock(struct machine *machine)
{
	update_irq(machine);
	pthread_mutex_unlock(&machine->devices->serial->lock);
}

static uint8_t receive(struct machine *machine, struct serial_state *state)
{
	uint8_t byte;

	if (!has_input(state))
		return 0;
	if (state->mcr & UART_MCR_LOOP) {
		state->has_looped = false;
		return state->looped;
	}
	byte = state->input[state->input_start];
	state->input_start = (state->input_start + 1) % SERIAL_INPUT_BYTES;
	if (!--state->input_bytes)
		machine_notify(machine);
	return byte;
}

static void transmit(struct machine *machine, struct serial_state *state, uint8_t byte)
{
	struct error err;
	int result = 0;

	if (state->mcr & UART_MCR_LOOP) {
		state->looped = byte;
		state->has_looped = true;
	} else {
		result = console_put(machine->console, (char)byte, &err);
	}
	if (result < 0)
		machine_end(machine, ENDING_FAILURE, &err);
	else if (result)
		machine_move(machine, MACHINE_AT_GOAL);
	else if (byte == '\n' && machine->console->says_halted)
		machine_notify(machine);
	/* The line is edge-triggered: it must drop before it can say "empty" again. */
	state->transmit_irq = false;
	update_irq(machine);
	state->transmit_irq = true;
}

static uint8_t modem_status(uint8_t mcr)
{
	if (!(mcr & UART_MCR_LOOP))
		return UART_MSR_DCD | UART_MSR_DSR | UART_MSR_CTS;
	return (mcr & UART_MCR_OUT2 ? UART_MSR_DCD : 0) | (mcr & UART_MCR_OUT1 ? UART_MSR_RI : 0) |
	       (mcr & UART_MCR_DTR ? UART_MSR_DSR : 0) | (mcr & UART_MCR_RTS ? UART_MSR_CTS : 0);
}

static uint8_t read_register(struct machine *machine, struct serial_state *state,
			     unsigned int offset)
{
	bool divisor = state->lcr & UART_LCR_DLAB;
	uint8_t interrupt = pending_interrupt(state);

	switch (offset) {
	case UART_RX:
		return divisor ? state->divisor_low : receive(machine, state);
	case UART_IER:
		return divisor ? state->divisor_high : state->ier;
	case UART_IIR:
		if (interrupt == UART_IIR_THRI)
			state->transmit_irq = false;
		return interrupt | (state->fcr & UART_FCR_ENABLE_FIFO ? IIR_FIFOS_ENABLED : 0);
	case UART_LCR:
		return state->lcr;
	case UART_MCR:
		return state->mcr;
	case UART_LSR:
		state->polls += state->polls < SPINNING_POLLS;
		return UART_LSR_TEMT | UART_LSR_THRE | (has_input(state) ? UART_LSR_DR : 0);
	case UART_MSR:
		return modem_status(state->mcr);
	default:
		return state->scratch;
	}
}

static void write_register(struct machine *machine, struct serial_state *state, unsigned int offset,
			   uint8_t value)
{
	bool divisor = state->lcr & UART_LCR_DLAB;

	switch (offset) {
	case UART_TX:
		if (divisor)
			state->divisor_low = value;
		else
			transmit(machine, state, value);
		break;
	case UART_IER:
		if (divisor) {
			state->divisor_high = value;
			break;
		}
		if (value & ~state->ier & UART_IER_THRI)
			state->transmit_irq = true;
		state->ier = value & IER_MASK;
		break;
	case UART_FCR:
		state->fcr = value & UART_FCR_ENABLE_FIFO;
		if (value & UART_FCR_CLEAR_RCVR)
			state->has_looped = false;
		break;
	case UART_LCR:
		state->lcr = value;
		break;
	case UART_MCR:
		state->mcr = value & MCR_MASK;
		break;
	case UART_SCR:
		state->scratch = value;
		break;
	default:
		break;
	}
}

static uint8_t serial_read(struct machine *machine, unsigned int offset)
{
	uint8_t value = read_register(machine, lock(machine), offset);

	update_irq_and_unlock(machine);
	return value;
}

static void serial_write(struct machine *machine, unsigned int offset, uint8_t value)
{
	struct serial_state *state = lock(machine);

	/* A guest that has been seen to spin may print. Anything else is a driver taking over. */
	if (offset != UART_TX || state->polls < SPINNING_POLLS)
		state->polls = 0;
	write_register(machine, state, offset, value);
	update_irq_and_unlock(machine);
}

size_t serial_input_room(struct machine *machine)
{
	size_t room_bytes = SERIAL_INPUT_BYTES - lock(machine)->input_bytes;

	pthread_mutex_unlock(&machine->devices->serial->lock);
	return room_bytes;
}

size_t serial_add_input(struct machine *machine, const uint8_t *data, size_t size_bytes)
{
	struct serial_state *state = lock(machine);
	size_t taken = 0;

	for (; taken < size_bytes && state->input_bytes < SERIAL_INPUT_BYTES; state->input_bytes++)
		state->input[(state->input_start + state->input_bytes) % SERIAL_INPUT_BYTES] =
			data[taken++];
	update_irq_and_unlock(machine);
	return taken;
}

static void serial_describe(struct aml *aml, const struct device_options *options)
{
	uint8_t *device = aml_begin_device(aml, "COM1", "PNP0501");

	aml_isa_resources(aml, PORT_SERIAL, PORT_COUNT, IRQ_SERIAL);
	aml_end(aml, device);
}

static void serial_reset(struct machine *machine)
{
	*lock(machine) = initial_state;
	update_irq_and_unlock(machine);
}

static int serial_save(struct machine *machine, struct buffer *out, struct error *err)
{
	int result = state_put(out, "serial", 0, lock(machine), sizeof(struct serial_state), err);

	pthread_mutex_unlock(&machine->devices->serial->lock);
	return result;
}

/* This may repeat an interrupt that was delivered before the save, which drivers tolerate. */
static int serial_load(struct machine *machine, struct saved_state *saved, struct error *err)
{
	const struct serial_state *state = state_get(saved, "serial", 0, sizeof(*state), err);

	if (!state || state->input_start >= SERIAL_INPUT_BYTES ||
	    state->input_bytes > SERIAL_INPUT_BYTES)
		return fail_state(err, "serial");
	*lock(machine) = *state;
	update_irq_and_unlock(machine);
	return 0;
}

const struct device serial_device = {
	.port = PORT_SERIAL,
	.port_count = PORT_COUNT,
	.read = serial_read,
	.write = serial_write,
	.describe = serial_describe,
	.reset = serial_reset,
	.save = serial_save,
	.load = serial_load,
};
