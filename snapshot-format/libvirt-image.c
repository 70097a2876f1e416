#include "snapshot-format/libvirt-image.h"

#include <fcntl.h>
#include <spawn.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "snapshot-format/layout.h"
#include "snapshot-format/remote/url.h"

#define WHOLE_MAGIC	"LibvirtQemudSave"
#define PARTIAL_MAGIC	"LibvirtQemudPart"
#define LIBVIRT_VERSION 2

struct libvirt_header {
	char magic[16];
	uint32_t version, xml_bytes, was_running, compression;
	uint32_t others[15];
};
static_assert(sizeof(struct libvirt_header) == 92, "");

/* libvirt pipes the snapshot through one of these programs. */
static const char *const compressors[] = { NULL, "gzip", "bzip2", "xz", "lzop", "zstd" };

static int run_filter(const char *program, int from_fd, int to_fd, const char *name,
		      struct error *err)
{
	char *const words[] = { (char *)program, "-dcq", NULL };
	posix_spawn_file_actions_t actions;
	int status;
	pid_t pid;

	posix_spawn_file_actions_init(&actions);
	posix_spawn_file_actions_adddup2(&actions, from_fd, STDIN_FILENO);
	posix_spawn_file_actions_adddup2(&actions, to_fd, STDOUT_FILENO);
	status = posix_spawnp(&pid, program, &actions, NULL, words, environ);
	posix_spawn_file_actions_destroy(&actions);
	if (status == EPERM)
		return fail(
			err, EPERM,
			"%s is compressed with %s, which a VM may not run; write it again with 'thaw pack'",
			name, program);
	if (status)
		return fail(err, status,
			    "%s is compressed with %s, which cannot be run; install it", name,
			    program);
	if (TEMP_FAILURE_RETRY(waitpid(pid, &status, 0)) < 0 || status)
		return fail(err, EBADMSG,
			    "%s cannot unpack %s; check that it is whole, and that TMPDIR has room",
			    program, name);
	return 0;
}

static struct byte_source *decompress(const char *path, uint64_t offset, const char *program,
				      struct error *err)
{
	int from_fd = open(path, O_RDONLY | O_CLOEXEC), to_fd = -1;

	if (from_fd < 0 || lseek(from_fd, offset, SEEK_SET) < 0) {
		error_set_errno(err, "cannot unpack %s", path);
	} else if ((to_fd = temporary_file(err)) >= 0 &&
		   run_filter(program, from_fd, to_fd, path, err)) {
		close(to_fd);
		to_fd = -1;
	}
	close_if_open(from_fd);
	return to_fd < 0 ? NULL : bytes_from_fd(to_fd, 0, path, err);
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
		return decompress(bytes->name, offset, compressors[header->compression], err);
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
