/* A stand-in for a VMM that hands its memory to a page server. It shares no code with thaw. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#define PAGE 4096UL

struct guest {
	uint8_t *memory;
	const uint8_t *expected; /* the raw image that the server has a snapshot of */
	size_t page_count;
};

#define require(condition) ((condition) ? (void)0 : (perror(#condition), exit(3)))

/* Changes the memory at random from several threads, and exits if a byte is not what it must be. */
void stress(const struct guest *guest, uint64_t seed, unsigned int steps);
