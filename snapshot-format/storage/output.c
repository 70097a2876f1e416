#include "snapshot-format/storage/output.h"

#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <poll.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <unistd.h>

#include "snapshot-format/storage/url.h"

#define OUTPUT_MODE	0600
#define WRITEBACK_BYTES (8 * MIB)
#define CANCEL_CHECK_MS 100

struct output {
	int fd;
	int folder_fd; /* -1 when writing directly */
	uint64_t size_bytes;
	uint64_t writeback_bytes; /* up to here, the kernel has been told to start writing */
	char *path;		  /* as the user gave it */
	char *leaf;		  /* the final name in the folder */
	char temporary[32];	  /* the name that the file has now, if any */
	atomic_bool cancelled;
};

static bool is_direct(const struct output *output)
{
	return output->folder_fd < 0;
}

static int write_failed(const struct output *output, struct error *err)
{
	return fail_errno(err, "cannot write %s", output->path);
}

static void choose_temporary_name(struct output *output)
{
	uint64_t salt;

	if (getrandom(&salt, sizeof(salt), GRND_NONBLOCK) != sizeof(salt))
		salt = monotonic_ns();
	snprintf(output->temporary, sizeof(output->temporary), ".thaw-%016" PRIx64 ".tmp", salt);
}

/* Opens the folder that the file goes in. A symbolic link to a file is followed, not replaced. */
static int open_folder(struct output *output)
{
	char real[PATH_MAX], folder[PATH_MAX];

	output->leaf = strdup(split_path(realpath(output->path, real) ?: output->path, folder));
	if (output->leaf)
		output->folder_fd = open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	return output->folder_fd < 0 ? -1 : 0;
}

static int open_destination(struct output *output)
{
	int named = output_descriptor(output->path);

	if (named >= 0)
		return fcntl(named, F_DUPFD_CLOEXEC, 0);
	if (output_is_stream(output->path))
		return open(output->path, O_WRONLY | O_CLOEXEC | O_NOCTTY);
	/* A name that cannot be used should fail now, and not when all has been written. */
	if ((access(output->path, F_OK) && (errno != ENOENT || !*output->path)) ||
	    open_folder(output))
		return -1;

	/* A file with no name leaves nothing behind if we are killed. Naming it takes /proc. */
	if (!access("/proc/self/fd", X_OK)) {
		int fd = openat(output->folder_fd, ".", O_TMPFILE | O_WRONLY | O_CLOEXEC,
				OUTPUT_MODE);

		if (fd >= 0)
			return fd;
	}
	choose_temporary_name(output);
	return openat(output->folder_fd, output->temporary, O_CREAT | O_EXCL | O_WRONLY | O_CLOEXEC,
		      OUTPUT_MODE);
}

struct output *output_create(const char *path, struct error *err)
{
	struct output *output = NULL;

	if (url_is_remote(path))
		error_set(err, EINVAL, "thaw does not write to a URL; write a file, and %s",
			  url_is_registry(path) ? "give that to 'thaw push'" : "upload that");
	else
		output = allocate(sizeof(*output), err);
	if (!output)
		return NULL;
	output->folder_fd = -1;
	output->path = strdup(path);
	output->fd = output->path ? open_destination(output) : -1;
	if (output->fd < 0) {
		error_set_errno(err, "cannot create %s", path);
	} else if (!(is_direct(output) ? output_check_unused(output->fd, path, err) :
					 output_check_replaceable(path, err))) {
		return output;
	}
	output_close(output);
	return NULL;
}

struct output *output_from_fd(int fd, const char *name, struct error *err)
{
	struct output *output = allocate(sizeof(*output), err);

	if (output && (output->path = strdup(name))) {
		output->fd = fd;
		output->folder_fd = -1;
		return output;
	}
	error_set(err, ENOMEM, "there is no memory to write %s", name);
	free(output);
	close(fd);
	return NULL;
}

void output_cancel(struct output *output)
{
	output->cancelled = true;
}

/* Lets the disk work while we do, so that the final sync has little left to wait for. */
static void start_writeback(struct output *output)
{
	uint64_t end = align_down(output->size_bytes, WRITEBACK_BYTES);

	if (end > output->writeback_bytes) {
		sync_file_range(output->fd, output->writeback_bytes, end - output->writeback_bytes,
				SYNC_FILE_RANGE_WRITE);
		output->writeback_bytes = end;
	}
}

int output_write(struct output *output, const void *data, size_t size_bytes, struct error *err)
{
	for (size_t done = 0; done < size_bytes;) {
		const char *from = (const char *)data + done;
		ssize_t wrote = is_direct(output) ? write(output->fd, from, size_bytes - done) :
						    pwrite(output->fd, from, size_bytes - done,
							   output->size_bytes);

		if (output->cancelled)
			return fail(err, ECANCELED, "cancelled before it was complete");
		if (wrote < 0 && (errno == EINTR || errno == EAGAIN)) {
			poll(&(struct pollfd){ output->fd, POLLOUT, 0 }, 1, CANCEL_CHECK_MS);
			continue;
		}
		if (wrote < 0)
			return write_failed(output, err);
		done += wrote;
		output->size_bytes += wrote;
	}
	if (!is_direct(output))
		start_writeback(output);
	return 0;
}

int output_printf(struct output *output, struct error *err, const char *format, ...)
{
	va_list args;
	int length, result;
	char *text;

	va_start(args, format);
	length = vasprintf(&text, format, args);
	va_end(args);
	if (length < 0)
		return write_failed(output, err);
	result = output_write(output, text, length, err);
	free(text);
	return result;
}

int output_skip(struct output *output, uint64_t size_bytes, struct error *err)
{
	/* Never written. It is not const so that it takes no room in the program's file. */
	static uint8_t zeros[2 * MIB];

	if (!is_direct(output)) {
		output->size_bytes += size_bytes;
		return 0;
	}
	for (uint64_t done = 0; done < size_bytes; done += sizeof(zeros)) {
		if (output_write(output, zeros, MIN(size_bytes - done, sizeof(zeros)), err))
			return -1;
	}
	return 0;
}

int output_fd(const struct output *output)
{
	return output->fd;
}

uint64_t output_size(const struct output *output)
{
	return output->size_bytes;
}

/* linkat() cannot replace a file, so even a nameless one goes by way of a temporary name. */
static int give_temporary_name(struct output *output)
{
	char self[32];

	if (*output->temporary)
		return 0;
	choose_temporary_name(output);
	snprintf(self, sizeof(self), "/proc/self/fd/%d", output->fd);
	return linkat(AT_FDCWD, self, output->folder_fd, output->temporary, AT_SYMLINK_FOLLOW);
}

/* EINVAL comes from things that have nothing to sync, such as pipes. */
static int sync_fd(int fd)
{
	return fsync(fd) && errno != EINVAL ? -1 : 0;
}

int output_commit(struct output *output, struct error *err)
{
	if (is_direct(output))
		return sync_fd(output->fd) ? write_failed(output, err) : 0;

	if (ftruncate(output->fd, output->size_bytes) || fchmod(output->fd, OUTPUT_MODE) ||
	    sync_fd(output->fd) || give_temporary_name(output) ||
	    renameat(output->folder_fd, output->temporary, output->folder_fd, output->leaf))
		return write_failed(output, err);
	*output->temporary = '\0';
	if (sync_fd(output->folder_fd))
		return fail_errno(err, "%s is written, but a crash may yet bring the old one back",
				  output->path);
	return 0;
}

void output_close(struct output *output)
{
	if (!output)
		return;
	if (output->fd >= 0) {
		if (*output->temporary)
			unlinkat(output->folder_fd, output->temporary, 0);
		close(output->fd);
	}
	close_if_open(output->folder_fd);
	free(output->leaf);
	free(output->path);
	free(output);
}
