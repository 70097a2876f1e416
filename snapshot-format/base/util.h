/* Small helpers that every layer uses. */
#pragma once

#include <limits.h>
#include <pthread.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/param.h>

#include "snapshot-format/base/error.h"
#include "snapshot-format/base/file.h"
#include "snapshot-format/base/macros.h"
#include "snapshot-format/base/text.h"

/* Whether [offset, offset + size) lies within [0, limit), for values that may be hostile. */
static inline bool range_fits(uint64_t offset, uint64_t size, uint64_t limit)
{
	return offset <= limit && size <= limit - offset;
}

static inline uint64_t align_down(uint64_t value, uint64_t unit)
{
	return value - value % unit;
}

static inline uint64_t align_up(uint64_t value, uint64_t unit)
{
	return align_down(value + unit - 1, unit);
}

/* Zeroed memory, to be given to free(). */
void *allocate(size_t size_bytes, struct error *err);

/* Zeroed memory that costs neither time nor RAM until it is touched. */
void *sparse_allocate(size_t size_bytes, struct error *err);
/* The same, but forked processes share it. */
void *shared_allocate(size_t size_bytes, struct error *err);
void sparse_free(void *memory, size_t size_bytes);

/* A growing run of bytes. All zeros is an empty one. */
struct buffer {
	uint8_t *data;
	size_t size_bytes;
	size_t capacity_bytes;
};

/* Makes room for more bytes and returns where they go. The caller adds to size_bytes. */
void *buffer_reserve(struct buffer *buffer, size_t more_bytes, struct error *err);
int buffer_append(struct buffer *buffer, const void *data, size_t size_bytes, struct error *err);

/* Appends all of a file, which may be a pipe. Fails with EFBIG if it has more than the limit. */
int buffer_read_file(struct buffer *buffer, const char *path, size_t limit_bytes,
		     struct error *err);

/* Drops bytes from the front. */
void buffer_consume(struct buffer *buffer, size_t size_bytes);
void buffer_free(struct buffer *buffer);

/* Bytes that are fit for keys. */
int random_fill(void *data, size_t size_bytes, struct error *err);

uint64_t monotonic_ns(void);

/* The number of CPUs that this thread may run on. */
unsigned int usable_cpus(void);

/* Starts as all zeros. */
struct thread {
	pthread_t id;
	bool started;
	const char *name;
	void (*run)(void *argument);
	void *argument;
};

/* It is named thaw-NAME, and takes no signal but those of its own faults. */
int thread_start(struct thread *thread, const char *name, void (*run)(void *), void *argument,
		 struct error *err);
/* Does nothing unless it was started. */
void thread_join(struct thread *thread);

/* Runs a function here and on a thread for each other CPU, 8 in all at most, until all return. */
void run_on_every_cpu(const char *name, void (*run)(void *), void *argument);

/* Long jobs report here, one call at a time. A hook that returns false cancels the job. */
struct progress {
	bool (*report)(void *context, uint64_t done, uint64_t total);
	void *context;
};

/* Fails with ECANCELED if the job is to stop. */
int progress_report(const struct progress *progress, uint64_t done, uint64_t total,
		    struct error *err);
