#include "restore/share/anonymous.h"

#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>

struct anonymous_file {
	struct cache_file file;
	uint64_t limit_bytes;
};

static bool reserve_anonymous(struct cache_file *file, uint64_t size_bytes)
{
	struct stat status;

	return !fstat(file->fd, &status) &&
	       status.st_blocks * 512 + size_bytes <=
		       container_of(file, struct anonymous_file, file)->limit_bytes;
}

static void close_anonymous(struct cache_file *file)
{
	close_if_open(file->fd);
	free(container_of(file, struct anonymous_file, file));
}

struct cache_file *cache_file_adopt(int fd, struct error *err)
{
	struct anonymous_file *own = fd < 0 ? NULL : calloc(1, sizeof(*own));

	if (!own) {
		error_set_errno(err, "cannot make the page cache");
		close_if_open(fd);
		return NULL;
	}
	own->file =
		(struct cache_file){ fd, .reserve = reserve_anonymous, .close = close_anonymous };
	return &own->file;
}

struct cache_file *cache_file_anonymous(uint64_t limit_bytes, struct error *err)
{
	struct cache_file *file = cache_file_adopt(memfd_create("thaw-cache", MFD_CLOEXEC), err);

	if (file)
		container_of(file, struct anonymous_file, file)->limit_bytes = limit_bytes;
	return file;
}
