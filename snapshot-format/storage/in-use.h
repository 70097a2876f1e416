/* Keeps an output from harming a file that this thaw, or another, is using. */
#pragma once

#include "snapshot-format/base/util.h"

/* The descriptor that "-", /dev/stdout, /dev/stderr or /dev/fd/N stands for, or else -1. */
int output_descriptor(const char *path);

/* Whether a destination would be written to directly, and not replaced. */
bool output_is_stream(const char *path);

/*
 * Fails if writing to path would replace or change another file. Either may be NULL. `role` is a
 * constant that says what the other file is, as in "the kernel".
 */
int output_check_distinct(const char *path, const char *other, const char *role, struct error *err);

/* The same, for a list of other files. NULL is left out, and so is a file that has since gone. */
int in_use_add(struct buffer *in_use, const char *path, const char *role, struct error *err);
int in_use_check(const struct buffer *in_use, const char *path, struct error *err);

/* Tells other processes, where the file system can, that a file must not be changed in place. */
void mark_as_being_read(int fd);

/* Fails if a file that is about to be changed in place is being read, or is a guest's disk. */
int output_check_unused(int fd, const char *name, struct error *err);

/* Fails if one that is about to be replaced is a guest's disk. Readers keep the old file. */
int output_check_replaceable(const char *path, struct error *err);
