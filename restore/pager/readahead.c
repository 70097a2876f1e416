#include "restore/pager/readahead.h"

#define MAX_STEP_WINDOWS 32

/*
 * Linux allocates from 2 MiB blocks, so what a guest uses together tends to share one. With a hot
 * set, though, to load whole blocks reads twice as much and is slower.
 */
#define BLOCK_WINDOWS (2 * MIB / WINDOW_BYTES)

/* A window off either end of RAM is ignored. A full queue forgets its oldest guess. */
static void enqueue(struct readahead *readahead, uint64_t window)
{
	if (window >= readahead->window_count)
		return;
	if (readahead->tail - readahead->head == READAHEAD_QUEUE)
		readahead->head++;
	readahead->queue[readahead->tail++ % READAHEAD_QUEUE] = window;
}

static bool continue_stream(struct readahead *readahead, struct stream *stream, uint64_t window)
{
	bool upward = window == stream->end;

	if (!upward && window + 1 != stream->first)
		return window >= stream->first && window < stream->end;
	for (unsigned int i = 1; i <= stream->step; i++)
		enqueue(readahead, upward ? window + i : window - i);
	if (upward)
		stream->end = window + stream->step + 1;
	else
		stream->first = window - MIN(window, stream->step);
	stream->step = MIN(stream->step * 2, MAX_STEP_WINDOWS);
	return true;
}

static void start_stream(struct readahead *readahead, uint64_t window)
{
	struct stream *stream = &readahead->streams[readahead->oldest++ % READAHEAD_STREAMS];
	unsigned int size = readahead->blind ? BLOCK_WINDOWS : 1;

	stream->first = align_down(window, size);
	stream->end = stream->first + size;
	stream->step = size;
	for (unsigned int i = 1; i < size; i++)
		enqueue(readahead, stream->first + (window + i) % size);
}

void readahead_note_fault(struct readahead *readahead, uint64_t window)
{
	for (unsigned int i = 0; i < READAHEAD_STREAMS; i++) {
		struct stream *stream = &readahead->streams[i];

		if (stream->step && continue_stream(readahead, stream, window))
			return;
	}
	start_stream(readahead, window);
}
