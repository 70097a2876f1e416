#include "snapshot-format/util.h"

#include <ctype.h>
#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <time.h>
#include <unistd.h>

void *allocate(size_t size_bytes, struct error *err)
{
	void *memory = calloc(1, MAX(size_bytes, 1));

	if (!memory)
		error_set_errno(err, "cannot allocate %zu bytes", size_bytes);
	return memory;
}

static void *map_anonymous(size_t size_bytes, int sharing, struct error *err)
{
	void *memory = mmap(NULL, size_bytes, PROT_READ | PROT_WRITE,
			    sharing | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);

	if (memory == MAP_FAILED) {
		error_set_errno(err, "cannot map %zu bytes", size_bytes);
		return NULL;
	}
	/* Where huge pages are the default, one touched byte would cost 2 MiB. */
	madvise(memory, size_bytes, MADV_NOHUGEPAGE);
	return memory;
}

void *sparse_allocate(size_t size_bytes, struct error *err)
{
	return map_anonymous(size_bytes, MAP_PRIVATE, err);
}

void *shared_allocate(size_t size_bytes, struct error *err)
{
	return map_anonymous(size_bytes, MAP_SHARED, err);
}

void sparse_free(void *memory, size_t size_bytes)
{
	if (memory)
		munmap(memory, size_bytes);
}

void *buffer_reserve(struct buffer *buffer, size_t more_bytes, struct error *err)
{
	size_t needed = buffer->size_bytes + more_bytes;

	if (!buffer->data || needed > buffer->capacity_bytes) {
		size_t capacity = MAX(MAX(needed, 64), buffer->capacity_bytes * 2);
		uint8_t *data = realloc(buffer->data, capacity);

		if (!data) {
			error_set_errno(err, "cannot allocate %zu bytes", capacity);
			return NULL;
		}
		buffer->data = data;
		buffer->capacity_bytes = capacity;
	}
	return buffer->data + buffer->size_bytes;
}

int buffer_append(struct buffer *buffer, const void *data, size_t size_bytes, struct error *err)
{
	void *end = buffer_reserve(buffer, size_bytes, err);

	if (!end)
		return -1;
	if (size_bytes)
		memcpy(end, data, size_bytes);
	buffer->size_bytes += size_bytes;
	return 0;
}

void buffer_consume(struct buffer *buffer, size_t size_bytes)
{
	buffer->size_bytes -= size_bytes;
	if (buffer->size_bytes)
		memmove(buffer->data, buffer->data + size_bytes, buffer->size_bytes);
}

void buffer_free(struct buffer *buffer)
{
	free(buffer->data);
	*buffer = (struct buffer){ 0 };
}

bool parse_number(const char *text, uint64_t *value)
{
	bool hex = !strncasecmp(text, "0x", 2);
	const char *digits = hex ? text + 2 : text;

	/* strtoull() would also take spaces and a sign. */
	if (!*digits || digits[strspn(digits, hex ? "0123456789abcdefABCDEF" : "0123456789")])
		return false;
	errno = 0;
	*value = strtoull(digits, NULL, hex ? 16 : 10);
	return !errno;
}

bool parse_size(const char *text, uint64_t *size_bytes)
{
	static const char units[] = "kmgt";
	const char *unit;
	char *end;
	double value = strtod(text, &end);

	/* strtod() would also take a sign, an exponent, "inf" and more. */
	if (end == text || end != text + strspn(text, "0123456789."))
		return false;
	end += strspn(end, " ");
	unit = *end ? strchr(units, tolower((unsigned char)*end)) : NULL;
	if (unit)
		value *= (double)(KIB << (10 * (unit - units)));
	end += unit != NULL;
	if (*end && strcasecmp(end, "b") != 0 && strcasecmp(end, "ib") != 0)
		return false;
	*size_bytes = value < 0x1p62 ? (uint64_t)value : UINT64_C(1) << 62;
	return true;
}

bool text_is_printable(const char *text, size_t room_bytes)
{
	for (size_t i = 0; i < room_bytes; i++) {
		if (iscntrl((unsigned char)text[i]))
			return !text[i];
	}
	return false;
}

const char *split_path(const char *path, char folder[PATH_MAX])
{
	const char *slash = strrchr(path, '/'), *leaf = slash ? slash + 1 : path;

	snprintf(folder, PATH_MAX, "%.*s.", (int)(leaf - path), path);
	return leaf;
}

void close_if_open(int fd)
{
	if (fd >= 0)
		close(fd);
}

int temporary_file(struct error *err)
{
	const char *folder = getenv("TMPDIR") ?: "/var/tmp"; /* /tmp is often RAM */
	int fd = open(folder, O_TMPFILE | O_RDWR | O_CLOEXEC, 0600);

	return fd < 0 ?
		       fail_errno(err,
				  "cannot make a temporary file in %s, the folder that TMPDIR sets",
				  folder) :
		       fd;
}

int scratch_file(bool large, struct error *err)
{
	int fd = large ? temporary_file(err) : memfd_create("thaw", MFD_CLOEXEC);

	return fd < 0 && !large ? fail_errno(err, "cannot make a file in memory") : fd;
}

bool write_all_at(int fd, const void *data, size_t size_bytes, uint64_t offset)
{
	for (size_t done = 0; done < size_bytes;) {
		ssize_t written = TEMP_FAILURE_RETRY(
			pwrite(fd, (const char *)data + done, size_bytes - done, offset + done));

		if (written < 0)
			return false;
		done += written;
	}
	return true;
}

int random_fill(void *data, size_t size_bytes, struct error *err)
{
	for (size_t done = 0; done < size_bytes;) {
		ssize_t got =
			TEMP_FAILURE_RETRY(getrandom((char *)data + done, size_bytes - done, 0));

		if (got < 0)
			return fail_errno(err, "cannot get random bytes");
		done += got;
	}
	return 0;
}

uint64_t monotonic_ns(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return (uint64_t)now.tv_sec * NS_PER_S + now.tv_nsec;
}

unsigned int usable_cpus(void)
{
	cpu_set_t set;

	/* The call fails only where there are more CPUs than the set can hold. */
	return sched_getaffinity(0, sizeof(set), &set) ? CPU_SETSIZE : CPU_COUNT(&set);
}

int thread_start(pthread_t *thread, const char *name, void *(*run)(void *), void *argument,
		 struct error *err)
{
	sigset_t blocked, saved;
	int code;

	sigfillset(&blocked);
	sigdelset(&blocked, SIGBUS);
	sigdelset(&blocked, SIGSEGV);
	sigdelset(&blocked, SIGSYS);
	pthread_sigmask(SIG_SETMASK, &blocked, &saved);
	code = pthread_create(thread, NULL, run, argument);
	pthread_sigmask(SIG_SETMASK, &saved, NULL);
	errno = code;
	return code ? fail_errno(err, "cannot start a %s thread (see ulimit -u)", name) : 0;
}

int progress_report(const struct progress *progress, uint64_t done, uint64_t total,
		    struct error *err)
{
	if (progress && progress->report && !progress->report(progress->context, done, total))
		return fail(err, ECANCELED, "cancelled before it was complete");
	return 0;
}
