#include "vmm/pool/log.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "snapshot-format/storage/in-use.h"
#include "vmm/host/names.h"
#include "vmm/host/report.h"

#define MAX_UNWRITTEN_BYTES (4 * MIB)
#define RETRY_NS	    NS_PER_S
#define LAST_WAIT_MS	    5000

static bool has_room(const struct log *log, int timeout_ms)
{
	return log->is_regular ||
	       poll(&(struct pollfd){ log->watch.fd, POLLOUT, 0 }, 1, timeout_ms) > 0;
}

/* A stream may be shared, so it cannot be made non-blocking. With room, it takes this much. */
static size_t next_piece_bytes(const struct log *log, const uint8_t *start, size_t left_bytes)
{
	const uint8_t *line_end;

	if (log->is_regular || left_bytes <= PIPE_BUF)
		return left_bytes;
	line_end = memrchr(start, '\n', PIPE_BUF);
	return line_end ? (size_t)(line_end + 1 - start) : PIPE_BUF;
}

static void write_out(struct log *log, int timeout_ms)
{
	struct buffer *unwritten = &log->unwritten;
	size_t done_bytes = 0;
	ssize_t written = 0;

	if (log->is_bounded && !log->has_failed)
		name_rotate_log(log->path, log->watch.fd);
	while (written >= 0 && done_bytes < unwritten->size_bytes && has_room(log, timeout_ms)) {
		const uint8_t *start = unwritten->data + done_bytes;

		written = write(log->watch.fd, start,
				next_piece_bytes(log, start, unwritten->size_bytes - done_bytes));
		done_bytes += MAX(written, 0);
	}
	log->watch.due_ns = written < 0 && errno != EAGAIN ? monotonic_ns() + RETRY_NS : 0;
	if (log->watch.due_ns && !log->has_failed)
		report("cannot write to %s (%m); its lines wait until that works again", log->path);
	log->has_failed = log->watch.due_ns;
	buffer_consume(unwritten, done_bytes);
	log->watch.events = unwritten->size_bytes && !log->has_failed ? POLLOUT : 0;
}

static void on_room(struct watch *watch)
{
	write_out(container_of(watch, struct log, watch), 0);
}

static int open_file(struct log *log, int flags, struct error *err)
{
	int fd = output_descriptor(log->path);
	struct stat status;

	if (fd >= 0)
		fd = fcntl(fd, F_DUPFD_CLOEXEC, 0);
	else
		fd = open(log->path, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC | O_NOCTTY | flags,
			  0600);
	if (fd < 0 || fstat(fd, &status)) {
		error_set_errno(err, "cannot open %s", log->path);
		goto fail;
	}
	if (S_ISREG(status.st_mode) && output_check_unused(fd, log->path, err))
		goto fail;
	close_if_open(log->watch.fd);
	log->watch.fd = fd;
	log->is_regular = S_ISREG(status.st_mode);
	return 0;

fail:
	close_if_open(fd);
	return -1;
}

int log_open(struct log *log, const char *path, struct loop *loop, struct error *err)
{
	*log = (struct log){ .path = path, .watch = { .fd = -1, .ready = on_room } };
	loop_add(loop, &log->watch);
	return open_file(log, 0, err);
}

void log_reopen(struct log *log)
{
	struct error err;

	if (!log->path || output_descriptor(log->path) >= 0)
		return;
	if (open_file(log, O_NONBLOCK, &err))
		report("%s; the old file stays in use", err.message);
	write_out(log, 0);
}

void log_add(struct log *log, const char *line)
{
	size_t size_bytes = strlen(line) + 1;
	struct error ignored;
	char *room = NULL;

	if (log->unwritten.size_bytes + size_bytes <= MAX_UNWRITTEN_BYTES)
		room = buffer_reserve(&log->unwritten, size_bytes, &ignored);
	if (!room) {
		if (!log->lost_lines++)
			report("lines are being lost, because %s does not take them", log->path);
		return;
	}
	*stpcpy(room, line) = '\n';
	log->unwritten.size_bytes += size_bytes;
	if (!log->watch.events && !log->has_failed)
		write_out(log, 0);
}

json_object *log_new_entry(void)
{
	json_object *entry = json_object_new_object();
	struct timespec now;
	struct tm fields;
	char text[64];
	size_t length;

	clock_gettime(CLOCK_REALTIME, &now);
	length = strftime(text, sizeof(text), "%FT%T", gmtime_r(&now.tv_sec, &fields));
	snprintf(text + length, sizeof(text) - length, ".%03dZ", (int)(now.tv_nsec / NS_PER_MS));
	json_add_text(entry, "time", text);
	return entry;
}

void log_add_entry(struct log *log, json_object *entry)
{
	const char *line = json_object_to_json_string_ext(
		entry, JSON_C_TO_STRING_PLAIN | JSON_C_TO_STRING_NOSLASHESCAPE);

	if (line)
		log_add(log, line);
	else
		log->lost_lines++;
	json_object_put(entry);
}

int log_finish(struct log *log, struct error *err)
{
	if (!log->path)
		return 0;
	write_out(log, LAST_WAIT_MS);
	for (size_t i = 0; i < log->unwritten.size_bytes; i++)
		log->lost_lines += log->unwritten.data[i] == '\n';
	if (log->lost_lines)
		return fail(err, EIO,
			    "%" PRIu64
			    " lines could not be written to %s; keep it read, or make room for it",
			    log->lost_lines, log->path);
	return 0;
}

void log_close(struct log *log)
{
	if (!log->path)
		return;
	loop_remove(&log->watch);
	close_if_open(log->watch.fd);
	buffer_free(&log->unwritten);
}
