#include "vmm/build/image/sink.h"

#include <fcntl.h>
#include <unistd.h>

static int copy_data(struct sink *sink, const struct inode *inode, int fd, struct error *err)
{
	uint8_t piece[128 * KIB];
	struct stat status;
	off_t offset = 0;

	while ((offset = lseek(fd, offset, SEEK_DATA)) >= 0 &&
	       (uint64_t)offset < inode->size_bytes) {
		ssize_t got =
			pread(fd, piece, MIN(sizeof(piece), inode->size_bytes - offset), offset);

		if (got < 0)
			return fail_errno(err, "cannot read %s", inode->host_path);
		if (!got)
			break;
		if (sink->write(sink, offset, piece, got, err))
			return -1;
		offset += got;
	}
	if ((offset < 0 && errno != ENXIO) || fstat(fd, &status))
		return fail_errno(err, "cannot read %s", inode->host_path);
	if ((uint64_t)status.st_size != inode->size_bytes)
		return fail(err, ESTALE, "%s has changed while it was read; try again",
			    inode->host_path);
	return 0;
}

static int copy_host_file(struct sink *sink, const struct inode *inode, struct error *err)
{
	int fd = open(inode->host_path, O_RDONLY | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK), result;

	if (fd < 0)
		return fail_errno(err, "cannot read %s", inode->host_path);
	result = copy_data(sink, inode, fd, err);
	close(fd);
	return result;
}

int sink_copy(struct sink *sink, const struct inode *inode, struct error *err)
{
	if (sink->begin(sink, inode, err))
		return -1;
	if (inode->size_bytes &&
	    (inode->bytes ? sink->write(sink, 0, inode->bytes, inode->size_bytes, err) :
			    copy_host_file(sink, inode, err)))
		return -1;
	return sink->end(sink, err);
}
