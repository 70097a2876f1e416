#include "snapshot-format/read/libvirt-image.h"

#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "snapshot-format/layout/layout.h"
#include "snapshot-format/storage/url.h"

#define WHOLE_MAGIC	"LibvirtQemudSave"
#define PARTIAL_MAGIC	"LibvirtQemudPart"
#define LIBVIRT_VERSION 2

/* A snapshot is compressed already, so what grows more than this is meant to fill the disk. */
#define MAX_RATIO		 100
#define MIN_UNPACKED_LIMIT_BYTES (256 * MIB)

struct libvirt_header {
	char magic[16];
	uint32_t version, xml_bytes, was_running, compression;
	uint32_t others[15];
};
static_assert(sizeof(struct libvirt_header) == 92, "");

/* libvirt pipes the snapshot through one of these programs. */
static const char *const compressors[] = { NULL, "gzip", "bzip2", "xz", "lzop", "zstd" };

static int unpack(const struct byte_source *bytes, const char *program, int from_fd, int to_fd,
		  struct error *err)
{
	char *const words[] = { (char *)program, "-dcq", NULL };

	if (!run_filter(words, from_fd, to_fd,
			MIN_UNPACKED_LIMIT_BYTES + MAX_RATIO * bytes->size_bytes, err))
		return 0;
	if (err->code == EIO)
		return fail(
			err, EBADMSG,
			"%s cannot unpack %s; check that it is whole, that TMPDIR has room, and that it does not grow over %d times",
			program, bytes->name, MAX_RATIO);
	return fail(err, err->code, "%s is compressed with %s, which cannot be run; %s",
		    bytes->name, program,
		    err->code == EPERM ? "for a running VM, write it again with 'thaw pack'" :
					 "install it");
}

static struct byte_source *decompress(const struct byte_source *bytes, uint64_t offset,
				      const char *program, struct error *err)
{
	int from_fd = open(bytes->name, O_RDONLY | O_CLOEXEC), to_fd = -1;
	struct byte_source *inner;

	if (from_fd < 0 || lseek(from_fd, offset, SEEK_SET) < 0) {
		error_set_errno(err, "cannot unpack %s", bytes->name);
	} else if ((to_fd = temporary_file(err)) >= 0 &&
		   unpack(bytes, program, from_fd, to_fd, err)) {
		close(to_fd);
		to_fd = -1;
	}
	close_if_open(from_fd);
	inner = to_fd < 0 ? NULL : bytes_from_fd(to_fd, 0, bytes->name, err);
	if (inner)
		inner->unpacked = true;
	return inner;
}

static struct byte_source *find_snapshot(struct byte_source *bytes,
					 const struct libvirt_header *header, struct error *err)
{
	uint64_t offset = sizeof(*header) + (uint64_t)header->xml_bytes;

	if (!memcmp(header->magic, PARTIAL_MAGIC, sizeof(header->magic)) ||
	    offset > bytes->size_bytes)
		error_set(err, EBADMSG,
			  "%s is a save that libvirt did not finish; save the domain again",
			  bytes->name);
	else if (header->version != LIBVIRT_VERSION ||
		 header->compression >= ARRAY_SIZE(compressors))
		error_set(
			err, ENOTSUP,
			"%s is in a format of libvirt's that this thaw does not know; save with save_image_format = \"raw\"",
			bytes->name);
	else if (header->compression && url_is_remote(bytes->name))
		error_set(err, ENOTSUP,
			  "%s is compressed as a whole, so it cannot be read in parts; download it",
			  bytes->name);
	else if (header->compression)
		return decompress(bytes, offset, compressors[header->compression], err);
	else
		return bytes_slice(bytes, offset, bytes->size_bytes - offset, bytes->name, err);
	return NULL;
}

struct byte_source *libvirt_image_unwrap(struct byte_source *bytes, struct error *err)
{
	struct libvirt_header header;
	struct byte_source *inner;

	if (bytes->size_bytes < sizeof(header) ||
	    bytes_read(bytes, &header, sizeof(header), 0, err) ||
	    (memcmp(header.magic, WHOLE_MAGIC, sizeof(header.magic)) != 0 &&
	     memcmp(header.magic, PARTIAL_MAGIC, sizeof(header.magic)) != 0))
		return bytes;
	inner = find_snapshot(bytes, &header, err);
	bytes_close(bytes);
	return inner;
}
