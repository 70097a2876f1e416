/* Guesses from demand faults which windows will be wanted next. The caller does the locking. */
#pragma once

#include "snapshot-format/base/window.h"

#define READAHEAD_STREAMS 8
#define READAHEAD_QUEUE	  64

/* A run of windows that faults have been walking through, up or down. */
struct stream {
	uint64_t first, end;
	unsigned int step; /* how many windows the next fault at either edge adds */
};

struct readahead {
	uint64_t window_count;
	bool blind; /* even a lone fault is taken as a sign, as when there is no hot set */
	struct stream streams[READAHEAD_STREAMS];
	unsigned int oldest;
	uint64_t queue[READAHEAD_QUEUE];
	unsigned int head, tail;
};

void readahead_note_fault(struct readahead *readahead, uint64_t window);

static inline bool readahead_is_empty(const struct readahead *readahead)
{
	return readahead->head == readahead->tail;
}

/* The queue must not be empty. */
static inline uint64_t readahead_take(struct readahead *readahead)
{
	return readahead->queue[readahead->head++ % READAHEAD_QUEUE];
}
