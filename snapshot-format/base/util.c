#include "snapshot-format/base/util.h"

#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <time.h>

/*
 * Less than a huge page: before Linux 6.7, the few pages that a thread uses may become a whole one.
 */
#define STACK_BYTES (2 * MIB - 64 * KIB)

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

static int read_to_end(struct buffer *buffer, int fd, const char *path, size_t limit_bytes,
		       struct error *err)
{
	const size_t chunk_bytes = 64 * KIB;

	for (size_t done = 0; done <= limit_bytes;) {
		void *room = buffer_reserve(buffer, chunk_bytes, err);
		ssize_t got;

		if (!room)
			return -1;
		got = read(fd, room, chunk_bytes);
		if (got <= 0)
			return got ? fail_errno(err, "cannot read %s", path) : 0;
		buffer->size_bytes += got;
		done += got;
	}
	return fail(err, EFBIG, "%s has more than %zu bytes; use a smaller file", path,
		    limit_bytes);
}

int buffer_read_file(struct buffer *buffer, const char *path, size_t limit_bytes, struct error *err)
{
	int fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY), result;

	if (fd < 0)
		return fail_errno(err, "cannot open %s", path);
	result = read_to_end(buffer, fd, path, limit_bytes, err);
	close(fd);
	return result;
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

static void *name_and_run(void *argument)
{
	const struct thread *thread = argument;
	char name[16];

	snprintf(name, sizeof(name), "thaw-%s", thread->name);
	pthread_setname_np(pthread_self(), name);
	thread->run(thread->argument);
	return NULL;
}

int thread_start(struct thread *thread, const char *name, void (*run)(void *), void *argument,
		 struct error *err)
{
	pthread_attr_t attributes;
	sigset_t blocked, saved;
	int code;

	pthread_attr_init(&attributes);
	pthread_attr_setstacksize(&attributes, STACK_BYTES);
	sigfillset(&blocked);
	sigdelset(&blocked, SIGBUS);
	sigdelset(&blocked, SIGSEGV);
	sigdelset(&blocked, SIGSYS);
	pthread_sigmask(SIG_SETMASK, &blocked, &saved);
	*thread = (struct thread){ .name = name, .run = run, .argument = argument };
	code = pthread_create(&thread->id, &attributes, name_and_run, thread);
	pthread_attr_destroy(&attributes);
	thread->started = !code;
	pthread_sigmask(SIG_SETMASK, &saved, NULL);
	errno = code;
	return code ? fail_errno(err, "cannot start a %s thread (see ulimit -u)", name) : 0;
}

void thread_join(struct thread *thread)
{
	if (thread->started)
		pthread_join(thread->id, NULL);
	thread->started = false;
}

/* A helper that cannot be started only costs time. */
void run_on_every_cpu(const char *name, void (*run)(void *), void *argument)
{
	struct thread helpers[7];
	unsigned int count = MIN(usable_cpus() - 1, ARRAY_SIZE(helpers));
	struct error ignored;

	for (unsigned int i = 0; i < count; i++)
		thread_start(&helpers[i], name, run, argument, &ignored);
	run(argument);
	while (count--)
		thread_join(&helpers[count]);
}

int progress_report(const struct progress *progress, uint64_t done, uint64_t total,
		    struct error *err)
{
	if (progress && progress->report && !progress->report(progress->context, done, total))
		return fail(err, ECANCELED, "cancelled before it was complete");
	return 0;
}
