#include "vmm/host/console.h"

#include <ctype.h>
#include <poll.h>
#include <string.h>
#include <termios.h>
#include <unistd.h>

#include "vmm/host/names.h"
#include "vmm/host/report.h"

#define READER_PATIENCE_MS 100
#define STALL_MS	   2000

#define HALT_TEXT "System halted"

void console_init(struct console *console, int fd, const char *text)
{
	*console = (struct console){ .fd = fd, .log_fd = -1, .far_fd = -1 };
	pthread_mutex_init(&console->lock, NULL);
	pthread_mutex_init(&console->write_lock, NULL);
	console_watch(console, text);
}

void console_watch(struct console *console, const char *text)
{
	console->text_bytes = 0;
	for (; text && *text && console->text_bytes < MAX_WATCH_BYTES; text++) {
		if (*text != '\r')
			console->text[console->text_bytes++] = *text;
	}
}

void console_start_afresh(struct console *console)
{
	console->matched_from = console->printed_bytes;
}

void console_free(struct console *console)
{
	if (console->fd > STDERR_FILENO)
		close(console->fd);
	close_if_open(console->log_fd);
	close_if_open(console->far_fd);
	buffer_free(&console->unwritten);
}

static bool ends_with(const struct console *console, const char *text, size_t length)
{
	if (console->printed_bytes - console->matched_from < length)
		return false;
	for (uint64_t at = console->printed_bytes; length; length--) {
		if (console->tail[--at % CONSOLE_TAIL_BYTES] != text[length - 1])
			return false;
	}
	return true;
}

static bool completes_text(struct console *console, char byte)
{
	if (byte == '\r')
		return false;
	console->tail[console->printed_bytes++ % CONSOLE_TAIL_BYTES] = byte;
	if (ends_with(console, HALT_TEXT, strlen(HALT_TEXT)))
		console->says_halted = true;
	if (!console->text_bytes || !ends_with(console, console->text, console->text_bytes))
		return false;
	console->text_bytes = 0;
	return true;
}

uint64_t console_printed_bytes(struct console *console)
{
	uint64_t printed_bytes;

	pthread_mutex_lock(&console->lock);
	printed_bytes = console->printed_bytes;
	pthread_mutex_unlock(&console->lock);
	return printed_bytes;
}

void console_last_lines(struct console *console, unsigned int count,
			char text[CONSOLE_TAIL_BYTES + 1])
{
	uint64_t oldest, start;

	pthread_mutex_lock(&console->lock);
	oldest = console->printed_bytes - MIN(console->printed_bytes, CONSOLE_TAIL_BYTES);
	/* The last byte does not start a line, even if it ends one. */
	for (start = console->printed_bytes; start > oldest; start--) {
		if (start < console->printed_bytes &&
		    console->tail[(start - 1) % CONSOLE_TAIL_BYTES] == '\n' && !--count)
			break;
	}
	for (; start < console->printed_bytes; start++) {
		char byte = console->tail[start % CONSOLE_TAIL_BYTES];

		*text++ = (char)(isprint((unsigned char)byte) || byte == '\n' ? byte : '?');
	}
	*text = '\0';
	pthread_mutex_unlock(&console->lock);
}

int console_put(struct console *console, char byte, struct error *err)
{
	int result;

	pthread_mutex_lock(&console->lock);
	result = buffer_append(&console->unwritten, &byte, 1, err);
	if (!result)
		result = completes_text(console, byte);
	console->has_unwritten = true;
	console->mid_line = byte != '\n';
	pthread_mutex_unlock(&console->lock);
	return result;
}

/* Drops the bytes that have been written, and copies the next ones out. */
static size_t next_piece(struct console *console, size_t written_bytes, char *piece,
			 size_t room_bytes)
{
	struct buffer *unwritten = &console->unwritten;
	size_t size_bytes;

	pthread_mutex_lock(&console->lock);
	buffer_consume(unwritten, written_bytes);
	size_bytes = MIN(unwritten->size_bytes, room_bytes);
	if (size_bytes)
		memcpy(piece, unwritten->data, size_bytes);
	console->has_unwritten = size_bytes;
	pthread_mutex_unlock(&console->lock);
	return size_bytes;
}

/* Standard error may well be the same pipe, and then there is nobody to tell. */
static void note_stall(struct console *console)
{
	console->stalled = true;
	if (console->stall_reported ||
	    poll(&(struct pollfd){ STDERR_FILENO, POLLOUT, 0 }, 1, 0) <= 0)
		return;
	console->stall_reported = true;
	report("the guest is waiting for " CONSOLE_STALL "; read it, or give --console FILE");
}

static bool wait_for_room(struct console *console, int timeout_ms)
{
	struct pollfd room = { .fd = console->fd, .events = POLLOUT };
	int ready;

	if (console->far_fd >= 0 && !poll(&room, 1, READER_PATIENCE_MS))
		tcflush(console->far_fd, TCIFLUSH);
	while (!(ready = poll(&room, 1, timeout_ms < 0 ? STALL_MS : timeout_ms)) && timeout_ms < 0)
		note_stall(console);
	if (ready > 0)
		console->stalled = false;
	return ready > 0;
}

/* After a failed write. A log that is full is no reason to stop the guest. */
static bool may_drop(struct console *console)
{
	if (console->fd == STDOUT_FILENO || (errno != ENOSPC && errno != EDQUOT && errno != EFBIG))
		return false;
	if (!console->dropped)
		report("cannot write the guest's console (%m); it is dropped until there is room");
	return console->dropped = true;
}

static int write_queued(struct console *console, int timeout_ms, struct error *err)
{
	ssize_t written_bytes = 0;
	size_t size_bytes;
	char piece[256];

	while ((size_bytes = next_piece(console, written_bytes, piece, sizeof(piece)))) {
		if (!wait_for_room(console, timeout_ms))
			break;
		if (console->bounded_path)
			name_rotate_log(console->bounded_path, console->fd);
		written_bytes = write(console->fd, piece, size_bytes);
		if (written_bytes < 0 && errno == EINTR)
			break;
		if (written_bytes < 0 && may_drop(console))
			written_bytes = size_bytes;
		if (written_bytes < 0 && errno != EAGAIN)
			return fail_errno(err, "cannot write the guest's console");
		written_bytes = MAX(written_bytes, 0);
		if (console->log_fd >= 0 && write(console->log_fd, piece, written_bytes) < 0)
			continue;
	}
	return 0;
}

int console_flush(struct console *console, struct error *err)
{
	int result;

	if (!console->has_unwritten)
		return 0;
	pthread_mutex_lock(&console->write_lock);
	result = write_queued(console, -1, err);
	pthread_mutex_unlock(&console->write_lock);
	return result;
}

int console_finish(struct console *console, int timeout_ms, struct error *err)
{
	/* The shell's prompt gets a line of its own. A pipe gets only what the guest printed. */
	if (console->mid_line && console->fd == STDOUT_FILENO && isatty(console->fd) &&
	    console_put(console, '\n', err) < 0)
		return -1;
	if (write_queued(console, timeout_ms, err))
		return -1;
	if (console->has_unwritten)
		return fail(
			err, ETIMEDOUT,
			"nothing is reading standard output, so the last %zu bytes of the guest's console are lost",
			console->unwritten.size_bytes);
	return 0;
}
