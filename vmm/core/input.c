#include "vmm/core/input.h"

#include <unistd.h>

#include "vmm/devices/serial.h"
#include "vmm/host/terminal.h"

#define KEY_ESCAPE 0x01 /* Ctrl-A */

/* So that the escape key gets through to us even if the guest has stopped reading. */
#define TYPE_AHEAD_BYTES MIB

#define BURST_BYTES SERIAL_INPUT_BYTES
#define MIN_REST_NS NS_PER_MS
#define MAX_REST_NS (100 * NS_PER_MS)

static size_t port_room(struct input *input)
{
	size_t room_bytes = serial_input_room(input->part.machine);

	/* While the state is being taken, or the guest is waking, input stays where it is. */
	if (input->part.machine->holds & HOLD_OPERATION || input->part.machine->has_met_goal ||
	    input->part.machine->waking)
		return 0;
	return MIN(room_bytes, BURST_BYTES - input->burst_bytes);
}

static size_t room(struct input *input)
{
	size_t limit_bytes = input->terminal ? TYPE_AHEAD_BYTES : port_room(input);

	return limit_bytes - MIN(input->unsent.size_bytes, limit_bytes);
}

static void rest(struct input *input)
{
	uint64_t now_ns = monotonic_ns(), reading_ns = now_ns - input->burst_end_ns;

	input->rest_watch.due_ns = now_ns + MIN(MAX(reading_ns, MIN_REST_NS), MAX_REST_NS);
}

static void pass_on(struct input *input)
{
	struct buffer *unsent = &input->unsent;
	size_t room_bytes = port_room(input);
	size_t sent_bytes = serial_add_input(input->part.machine, unsent->data,
					     MIN(unsent->size_bytes, room_bytes));

	buffer_consume(unsent, sent_bytes);
	input->burst_bytes += sent_bytes;
	if (sent_bytes)
		input->burst_end_ns = monotonic_ns();
	if (input->burst_bytes == BURST_BYTES && !input->rest_watch.due_ns &&
	    serial_input_room(input->part.machine) == SERIAL_INPUT_BYTES)
		rest(input);
	input->watch.events = !input->ended && room(input) ? POLLIN : 0;
}

static void on_rested(struct watch *watch)
{
	struct input *input = container_of(watch, struct input, rest_watch);

	input->burst_bytes = 0;
	pass_on(input);
}

static int take_key(struct input *input, uint8_t key, struct error *err)
{
	bool escaped = input->escaped;

	input->escaped = input->terminal && !escaped && key == KEY_ESCAPE;
	if (escaped && (key == 'x' || key == 'X'))
		machine_end(input->part.machine, ENDING_QUIT, NULL);
	else if (escaped && key != KEY_ESCAPE)
		return buffer_append(&input->unsent, (uint8_t[]){ KEY_ESCAPE, key }, 2, err);
	else if (!input->escaped)
		return buffer_append(&input->unsent, &key, 1, err);
	return 0;
}

static void on_readable(struct watch *watch)
{
	struct input *input = container_of(watch, struct input, watch);
	uint8_t data[SERIAL_INPUT_BYTES];
	size_t room_bytes = room(input);
	ssize_t size_bytes = read(watch->fd, data, MIN(sizeof(data), room_bytes));
	struct error err;

	if (size_bytes < 0 ? errno != EINTR && errno != EAGAIN : room_bytes && !size_bytes)
		input->ended = true; /* the guest goes on, with nobody typing */
	for (ssize_t i = 0; i < size_bytes; i++) {
		if (take_key(input, data[i], &err))
			machine_end(input->part.machine, ENDING_FAILURE, &err);
	}
	pass_on(input);
}

static struct input *to_input(struct part *part)
{
	return container_of(part, struct input, part);
}

static void start(struct part *part, struct loop *loop)
{
	struct input *input = to_input(part);
	int fd = input->watch.fd;

	input->watch.ready = on_readable;
	input->rest_watch.ready = on_rested;
	input->ended = fd < 0 || (fd == STDIN_FILENO && !terminal_is_ours());
	input->terminal =
		!input->ended && fd == STDIN_FILENO && terminal_make_raw(TERMINAL_RAW_KEYS);
	loop_add(loop, &input->watch);
	loop_add(loop, &input->rest_watch);
	pass_on(input);
}

static void update(struct part *part)
{
	pass_on(to_input(part));
}

static void reset(struct part *part)
{
	buffer_free(&to_input(part)->unsent);
}

const struct part_ops input_ops = { start, update, reset };
