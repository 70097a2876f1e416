#include "vmm/devices/disk/image.h"

#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "snapshot-format/layout/codec.h"

/* File times go in steps: of a timer tick, or on some file systems of up to two seconds. */
#define TICK_NS	       (20 * NS_PER_MS)
#define COARSE_TICK_NS (2 * NS_PER_S + TICK_NS)

/* QEMU takes locks of this kind too, so the two keep out of each other's way. */
int image_lock(const struct disk_image *image, short type, struct error *err)
{
	struct flock whole = { .l_type = type };

	if (!fcntl(image->fd, F_OFD_SETLK, &whole))
		return 0;
	if (errno != EAGAIN && errno != EACCES)
		return fail_errno(err, "cannot lock %s", image->bytes->name);
	return fail(
		err, EBUSY,
		"%s is in use by another guest or thaw, and a writable disk cannot be shared; give each guest --disk PATH,cow or a copy of its own",
		image->bytes->name);
}

int image_open(struct disk_image *image, const char *path, bool writable, struct error *err)
{
	char absolute[PATH_MAX];
	struct stat status;

	/* To open some devices is to act on them. */
	if (!realpath(path, absolute) || stat(absolute, &status))
		return fail_errno(err, "cannot open the disk image %s", path);
	if (!S_ISREG(status.st_mode) && !S_ISBLK(status.st_mode))
		return fail(err, EINVAL, "%s is no disk image; name a file or a block device",
			    path);
	image->fd = open(absolute, (writable ? O_RDWR : O_RDONLY) | O_CLOEXEC);
	if (image->fd < 0 && writable && (errno == EACCES || errno == EROFS))
		return fail(err, errno, "%s cannot be written to; put ,ro or ,cow after its name",
			    path);
	if (image->fd < 0)
		return fail_errno(err, "cannot open the disk image %s", path);
	image->bytes = bytes_from_fd(image->fd, 0, absolute, err);
	if (!image->bytes)
		return -1;
	image->size_bytes = image->bytes->size_bytes;
	if (!image->known_raw && disk_check_raw(image->bytes, writable, err))
		return -1;
	if (!image->size_bytes || image->size_bytes % SECTOR_BYTES)
		return fail(
			err, EINVAL,
			"%s is empty, or not whole sectors of 512 bytes; give it a size with 'truncate -s 1G', or round it up with 'truncate -s %%512'",
			path);
	return image_lock(image, writable ? F_WRLCK : F_RDLCK, err);
}

void image_close(struct disk_image *image)
{
	bytes_close(image->bytes);
}

static bool is_at(const struct disk_image *image, const char *path)
{
	struct stat own, there;

	return !fstat(image->fd, &own) && !stat(path, &there) && own.st_dev == there.st_dev &&
	       own.st_ino == there.st_ino;
}

bool image_find(const struct disk_image *image, char path[PATH_MAX])
{
	char link[32];
	ssize_t length;

	snprintf(path, PATH_MAX, "%s", image->bytes->name);
	if (is_at(image, path))
		return true;
	snprintf(link, sizeof(link), "/proc/self/fd/%d", image->fd);
	length = readlink(link, path, PATH_MAX - 1);
	path[MAX(length, 0)] = '\0';
	return is_at(image, path);
}

struct stamp image_stamp(const struct disk_image *image)
{
	struct stat status;
	uint64_t loose;

	/* A device's times say nothing of what is on it. st_dev may change at a reboot. */
	if (fstat(image->fd, &status) || !S_ISREG(status.st_mode))
		return (struct stamp){ 0 };
	loose = checksum_of(status.st_ino, status.st_size, status.st_mtim.tv_sec,
			    status.st_mtim.tv_nsec);
	return (struct stamp){ checksum_of(loose, status.st_ctim.tv_sec, status.st_ctim.tv_nsec),
			       loose };
}

bool image_has_stamp(const struct disk_image *image, const struct stamp *stamp)
{
	struct stamp now = image_stamp(image);

	return now.loose &&
	       (image->relabelled ? now.loose == stamp->loose : now.strict == stamp->strict);
}

/* A write in the same step as the last one would leave the stamp as it is. */
static void wait_for_next_tick(const struct disk_image *image)
{
	struct timespec now;
	struct stat status;
	uint64_t age_ns, tick_ns;

	if (fstat(image->fd, &status) || clock_gettime(CLOCK_REALTIME, &now))
		return;
	age_ns = (now.tv_sec - status.st_ctim.tv_sec) * NS_PER_S + now.tv_nsec -
		 status.st_ctim.tv_nsec;
	tick_ns = status.st_ctim.tv_nsec ? TICK_NS : COARSE_TICK_NS;
	if (age_ns < tick_ns)
		poll(NULL, 0, howmany(tick_ns - age_ns, NS_PER_MS));
}

struct stamp image_settled_stamp(const struct disk_image *image)
{
	struct stamp stamp = image_stamp(image);

	wait_for_next_tick(image);
	return stamp;
}

/* Zeros are left out, so it does not matter which of them are holes. */
static int add_piece(struct disk_image *image, struct identity *identity, uint8_t *piece,
		     uint64_t offset, struct error *err)
{
	size_t size_bytes = MIN(image->size_bytes - offset, WINDOW_BYTES);

	if (bytes_read(image->bytes, piece, size_bytes, offset, err))
		return -1;
	if (*piece || memcmp(piece, piece + 1, size_bytes - 1) != 0) {
		identity_add(identity, &offset, sizeof(offset));
		identity_add(identity, piece, size_bytes);
	}
	return 0;
}

static int digest(struct disk_image *image, uint8_t *piece, const struct progress *progress,
		  struct error *err)
{
	struct identity *identity = identity_begin(image->size_bytes, err);
	struct byte_source *bytes = image->bytes;
	int result = 0;

	if (!identity)
		return -1;
	for (uint64_t offset = 0, end; !result && offset < image->size_bytes;) {
		if (bytes_in_hole(bytes, offset, &end) && end >= offset + WINDOW_BYTES) {
			offset = align_down(end, WINDOW_BYTES);
			continue;
		}
		for (end = MIN(end, image->size_bytes); !result && offset < end;
		     offset += WINDOW_BYTES) {
			result = add_piece(image, identity, piece, offset, err);
			if (!result)
				result = progress_report(progress, offset, image->size_bytes, err);
		}
	}
	identity_end(identity, image->known.digest);
	return result;
}

int image_fingerprint(struct disk_image *image, const struct progress *progress, struct error *err)
{
	struct stamp stamp;
	uint8_t *piece;
	int result;

	if (image_has_stamp(image, &image->known.stamp))
		return 0;
	piece = allocate(WINDOW_BYTES, err);
	if (!piece)
		return -1;
	stamp = image_settled_stamp(image);
	result = digest(image, piece, progress, err);
	image->known.stamp = result ? (struct stamp){ 0 } : stamp;
	free(piece);
	return result;
}
