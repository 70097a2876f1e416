/* Paths and descriptors. */
#pragma once

#include <limits.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "snapshot-format/base/error.h"

/* Names the folder that a path is in, and returns the rest of the path. */
const char *split_path(const char *path, char folder[PATH_MAX]);

void close_if_open(int fd);

/* How long to leave a listener alone after a shortage. It stays ready, so to poll it would spin. */
#define SHORTAGE_REST_MS 100

/* What connections leave for the process's own work: control sockets, saves and rewinds. */
#define DESCRIPTORS_SPARED 16

/* As accept4() with SOCK_CLOEXEC, but fails with EMFILE rather than take one of the last few. */
int accept_sparingly(int listen_fd, int flags, unsigned int spared);

/* Whether a call has failed for want of descriptors or memory. */
bool is_shortage(int code);

/* TMPDIR, or else /var/tmp. */
const char *temporary_folder(void);

/* A file with no name, in that. */
int temporary_file(struct error *err);

/* The same if it may grow large, and otherwise one in memory. */
int scratch_file(bool large, struct error *err);

/* Sets errno if it returns false. */
bool write_all_at(int fd, const void *data, size_t size_bytes, uint64_t offset);

/*
 * Runs a program from one file to another, which it may make at most limit_bytes long. Fails with
 * EIO if the program does, and with another code if it cannot be started.
 */
int run_filter(char *const *words, int from_fd, int to_fd, uint64_t limit_bytes, struct error *err);
