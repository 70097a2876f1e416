/* Files as byte sources. They are read, never mapped, so one that shrinks cannot crash us. */
#include "snapshot-format/storage/bytes.h"

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "snapshot-format/base/checksum.h"
#include "snapshot-format/storage/in-use.h"
#include "snapshot-format/storage/url.h"

/* The kernel cuts each request for read-ahead down to what the device takes at once. */
#define READ_AHEAD_STEP_BYTES (512 * KIB)

struct file_source {
	struct byte_source source;
	int fd;
	uint64_t file_offset;
	char name[];
};

static struct file_source *to_file(struct byte_source *source)
{
	return container_of(source, struct file_source, source);
}

static int file_read(struct byte_source *source, void *data, size_t size_bytes, uint64_t offset,
		     struct error *err)
{
	struct file_source *file = to_file(source);

	for (size_t done = 0; done < size_bytes;) {
		ssize_t got =
			TEMP_FAILURE_RETRY(pread(file->fd, (char *)data + done, size_bytes - done,
						 file->file_offset + offset + done));

		if (got < 0)
			return fail_errno(err, "cannot read %s", source->name);
		if (!got)
			return fail(
				err, ENODATA,
				"%s was cut short while in use; replace such a file by renaming another over it",
				source->name);
		done += got;
	}
	return 0;
}

static void file_will_need(struct byte_source *source, uint64_t offset, uint64_t size_bytes)
{
	struct file_source *file = to_file(source);

	for (uint64_t done = 0; done < size_bytes; done += READ_AHEAD_STEP_BYTES)
		posix_fadvise(file->fd, file->file_offset + offset + done,
			      MIN(size_bytes - done, READ_AHEAD_STEP_BYTES), POSIX_FADV_WILLNEED);
}

static bool file_in_hole(struct byte_source *source, uint64_t offset, uint64_t *end)
{
	struct file_source *file = to_file(source);
	off_t here = file->file_offset + offset, found = lseek(file->fd, here, SEEK_DATA);
	bool hole;

	/* Only a hole is left. It ends where the file ends now, should that have shrunk. */
	if (found < 0 && errno == ENXIO)
		found = lseek(file->fd, 0, SEEK_END);
	hole = found > here;
	if (!hole)
		found = lseek(file->fd, here, SEEK_HOLE);
	*end = found > here ? found - file->file_offset : source->size_bytes;
	return hole;
}

static void file_close(struct byte_source *source)
{
	struct file_source *file = to_file(source);

	close(file->fd);
	free(file);
}

static const struct byte_source_ops file_ops = {
	.read = file_read,
	.will_need = file_will_need,
	.in_hole = file_in_hole,
	.close = file_close,
};

int bytes_descriptor(struct byte_source *source)
{
	return source->ops == &file_ops && !to_file(source)->file_offset ? to_file(source)->fd : -1;
}

static off_t seekable_size(int fd, const char *name, struct stat *status, struct error *err)
{
	off_t size_bytes;

	if (fstat(fd, status))
		return fail_errno(err, "cannot read %s", name);
	if (S_ISDIR(status->st_mode))
		return fail(err, EISDIR, "%s is a folder; name a file", name);
	if (!S_ISREG(status->st_mode) && !S_ISBLK(status->st_mode))
		return fail(
			err, ESPIPE,
			"%s is a pipe, socket or device, which cannot be read out of order; save it to a file first",
			name);
	size_bytes = lseek(fd, 0, SEEK_END);
	return size_bytes < 0 ? fail_errno(err, "cannot find the size of %s", name) : size_bytes;
}

struct byte_source *bytes_from_fd(int fd, uint64_t file_offset, const char *name, struct error *err)
{
	struct stat status;
	off_t size_bytes = seekable_size(fd, name, &status, err);
	size_t name_bytes = strlen(name) + 1;
	struct file_source *file =
		size_bytes < 0 ? NULL : allocate(sizeof(*file) + name_bytes, err);

	if (!file) {
		close(fd);
		return NULL;
	}
	file->fd = fd;
	file->file_offset = MIN(file_offset, (uint64_t)size_bytes);
	file->source.ops = &file_ops;
	file->source.name = file->source.location = memcpy(file->name, name, name_bytes);
	file->source.size_bytes = size_bytes - file->file_offset;
	file->source.hole_unit_bytes = status.st_blksize;
	file->source.key = checksum_of(status.st_dev, status.st_ino, size_bytes,
				       status.st_mtim.tv_sec, status.st_mtim.tv_nsec);
	/* As for a slice, so that an image from libvirt is known for the file that it is. */
	if (file_offset)
		file->source.key = checksum_of(file->source.key, file_offset);
	return &file->source;
}

struct byte_source *bytes_open(const char *path, struct error *err)
{
	int fd;

	if (url_is_registry(path))
		return bytes_from_registry(path, err);
	if (url_is_remote(path))
		return bytes_from_url(path, NULL, err);
	/* Without O_NONBLOCK, a named pipe would hang here before it could be refused. */
	fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY);
	if (fd < 0) {
		error_set_errno(err, "cannot open %s", path);
		return NULL;
	}
	mark_as_being_read(fd);
	return bytes_from_fd(fd, 0, path, err);
}
