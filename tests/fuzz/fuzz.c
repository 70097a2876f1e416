#include "tests/fuzz/fuzz.h"

#include <sanitizer/common_interface_defs.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

__thread struct error fuzz_err;

/* Standard error is closed, to be rid of thaw's complaints. The sanitizers have a copy of it. */
void fuzz_fail(const char *condition, const char *file, int line)
{
	char text[2 * sizeof(fuzz_err)];

	snprintf(text, sizeof(text), "%s:%d: %s (the last error was: %s)", file, line, condition,
		 fuzz_err.message);
	__sanitizer_report_error_summary(text);
	abort();
}

void take_bytes(struct fields *fields, void *to, size_t size_bytes)
{
	size_t there_bytes = MIN(size_bytes, fields->size_bytes);

	memcpy(memset(to, 0, size_bytes), fields->data, there_bytes);
	fields->data += there_bytes;
	fields->size_bytes -= there_bytes;
}

uint64_t take_number(struct fields *fields, size_t size_bytes)
{
	uint64_t number = 0;

	take_bytes(fields, &number, size_bytes);
	return number;
}

uint64_t take_small_number(struct fields *fields)
{
	const uint64_t first_escape = UINT8_MAX - 2;
	uint64_t number = take_number(fields, 1);

	return number < first_escape ? number : take_number(fields, 2 << (number - first_escape));
}

const char *file_with(const void *data, size_t size_bytes)
{
	static char path[32];
	static int fd;

	fd = fd ?: scratch_file(false, &fuzz_err);
	require(write_all_at(fd, data, size_bytes, 0) && !ftruncate(fd, size_bytes));
	snprintf(path, sizeof(path), "/proc/self/fd/%d", fd);
	return path;
}

static char disk_path[] = "/tmp/thaw-fuzz-XXXXXX";

static void remove_disk(void)
{
	unlink(disk_path);
}

struct disk_options scratch_disk(uint64_t size_bytes)
{
	static int fd;

	if (!fd) {
		fd = mkstemp(disk_path);
		require(!ftruncate(fd, size_bytes) && !atexit(remove_disk));
	}
	return (struct disk_options){ disk_path, strlen(disk_path), DISK_COPY_ON_WRITE,
				      .may_differ = true };
}

int listen_privately(void)
{
	int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0);

	/* Given no name, the kernel picks an abstract one. */
	require(!bind(fd, &(struct sockaddr){ .sa_family = AF_UNIX }, sizeof(sa_family_t)));
	require(!listen(fd, SOMAXCONN));
	return fd;
}

int connect_to(int listen_fd)
{
	int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0);
	struct sockaddr_un address;
	socklen_t size_bytes = sizeof(address);

	require(!getsockname(listen_fd, (struct sockaddr *)&address, &size_bytes));
	require(!connect(fd, (struct sockaddr *)&address, size_bytes));
	return fd;
}
