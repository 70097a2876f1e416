/*
 * A file that appears whole or not at all: written with no name or a temporary one, synced, and
 * renamed over its destination. Its mode is 0600, because RAM holds secrets.
 *
 * A pipe, a device or standard output ("-") cannot be replaced, and is written to directly.
 */
#pragma once

#include "snapshot-format/storage/in-use.h"

struct output;

struct output *output_create(const char *path, struct error *err);

/* Writes directly to a descriptor, which it takes over even on failure. It may be non-blocking. */
struct output *output_from_fd(int fd, const char *name, struct error *err);

/* Makes every write fail, even one that is waiting for a reader. Any thread may call this. */
void output_cancel(struct output *output);

/* Appends. */
int output_write(struct output *output, const void *data, size_t size_bytes, struct error *err);
int output_printf(struct output *output, struct error *err, const char *format, ...)
	__attribute__((format(printf, 3, 4)));

/* Appends zeros, as a hole where the destination can have one. */
int output_skip(struct output *output, uint64_t size_bytes, struct error *err);

/* For a library that writes a file in place. Tell its size afterwards, with output_skip(). */
int output_fd(const struct output *output);

uint64_t output_size(const struct output *output);

/* Makes the file durable under its name. */
int output_commit(struct output *output, struct error *err);

/* Frees the handle, which may be NULL. What was not committed is thrown away. */
void output_close(struct output *output);
