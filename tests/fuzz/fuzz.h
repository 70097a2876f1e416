/* What the libFuzzer targets share. */
#pragma once

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "vmm/devices/options.h"

/* libFuzzer calls these. Only the first is required. */
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size_bytes);
int LLVMFuzzerInitialize(int *argc, char ***argv);
size_t LLVMFuzzerCustomMutator(uint8_t *data, size_t size_bytes, size_t max_bytes,
			       unsigned int seed);

/* And this is its own way to change some bytes. */
size_t LLVMFuzzerMutate(uint8_t *data, size_t size_bytes, size_t max_bytes);

extern __thread struct error fuzz_err;

/* What must hold whatever the input is. */
#define require(condition) ((condition) ? (void)0 : fuzz_fail(#condition, __FILE__, __LINE__))
_Noreturn void fuzz_fail(const char *condition, const char *file, int line);

/* Passes on the result of a call, having checked that a failure came with a message fit to show. */
static inline bool refused(bool failed)
{
	if (failed) {
		require(fuzz_err.code && *fuzz_err.message);
		require(text_is_printable(fuzz_err.message, sizeof(fuzz_err.message)));
		fuzz_err.code = 0;
	}
	return failed;
}

/* Input that is taken a field at a time. Past its end there are zeros. */
struct fields {
	const uint8_t *data;
	size_t size_bytes;
};

void take_bytes(struct fields *fields, void *to, size_t size_bytes);

/* Of at most 8 bytes. */
uint64_t take_number(struct fields *fields, size_t size_bytes);

/* Mostly of one byte, and now and then of any size. */
uint64_t take_small_number(struct fields *fields);

/* Puts bytes in a file that has no name of its own, and returns a path to it. There is one file. */
const char *file_with(const void *data, size_t size_bytes);

/* A copy-on-write disk of zeros, of the size that it was first asked for with. */
struct disk_options scratch_disk(uint64_t size_bytes);

/* A socket that listens at an address of its own, and a new connection to it. */
int listen_privately(void);
int connect_to(int listen_fd);
