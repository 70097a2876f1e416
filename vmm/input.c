#include "vmm/input.h"

#include <unistd.h>

#include "vmm/terminal.h"

#define KEY_ESCAPE 0x01 /* Ctrl-A */

/* So that the escape key gets through to us even if the guest has stopped reading. */
#define TYPE_AHEAD_BYTES MIB

static size_t room(struct input *input)
{
	if (input->terminal)
		return TYPE_AHEAD_BYTES - MIN(input->unsent.size_bytes, TYPE_AHEAD_BYTES);
	/* The state has been taken, or is about to be. What comes now stays in the pipe. */
	if (input->machine->holds & (HOLD_SAVE | HOLD_TEXT))
		return 0;
	return serial_input_room(input->machine);
}

void input_update(struct input *input)
{
	struct buffer *unsent = &input->unsent;

	buffer_consume(unsent, serial_add_input(input->machine, unsent->data, unsent->size_bytes));
	input->watch.events = !input->ended && room(input) ? POLLIN : 0;
}

static int take_key(struct input *input, uint8_t key, struct error *err)
{
	bool escaped = input->escaped;

	input->escaped = !escaped && key == KEY_ESCAPE;
	if (escaped && (key == 'x' || key == 'X'))
		machine_end(input->machine, ENDING_QUIT, NULL);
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
	if (!input->terminal && size_bytes > 0)
		serial_add_input(input->machine, data, size_bytes);
	for (ssize_t i = 0; input->terminal && i < size_bytes; i++) {
		if (take_key(input, data[i], &err))
			machine_end(input->machine, ENDING_FAILURE, &err);
	}
	input_update(input);
}

void input_start(struct input *input, struct machine *machine, struct loop *loop)
{
	*input = (struct input){
		.watch = { .fd = STDIN_FILENO, .ready = on_readable },
		.machine = machine,
		.ended = !terminal_is_ours(),
	};
	input->terminal = !input->ended && terminal_make_raw();
	loop_add(loop, &input->watch);
	input_update(input);
}

void input_stop(struct input *input)
{
	loop_remove(&input->watch);
	buffer_free(&input->unsent);
	terminal_restore();
}
