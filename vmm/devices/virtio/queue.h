/*
 * A split virtqueue. Requests are done one at a time and in order, and one leaves the available
 * ring only as it enters the used ring. So a single index is all the state that there is, and a
 * request that was interrupted, by a snapshot or otherwise, is simply done again.
 */
#pragma once

#include "vmm/machine/dma.h"

#define MAX_QUEUE_SIZE 256

/* A part of the "virtio" record. The guest, or a snapshot, may have put anything in it. */
struct virtqueue {
	uint64_t descriptors_gpa, available_gpa, used_gpa;
	uint16_t size, ready, next, reserved;
};
static_assert(sizeof(struct virtqueue) == 32, "");

struct segment {
	uint64_t gpa;
	uint32_t size_bytes;
};

/* The buffers of a request that go one way, as a stream. Using them uses them up. */
struct buffers {
	struct ram *ram;
	struct segment *next;
	uint32_t left_bytes;
};

/* Our own copy of a descriptor chain, all of which is in RAM. */
struct request {
	uint16_t head;
	uint16_t offered; /* how many the guest had made available by then, modulo 2^16 */
	struct buffers readable, writable;
	struct segment segments[MAX_QUEUE_SIZE];
};

/* Returns 1 with the next request, 0 if there is none, and fails if the queue is malformed. */
int virtqueue_peek(const struct virtqueue *queue, struct ram *ram, struct request *request,
		   struct error *err);

/* Hands that request back. Returns whether the guest wants an interrupt for it, or fails. */
int virtqueue_finish(struct virtqueue *queue, struct ram *ram, const struct request *request,
		     uint32_t written_bytes, struct error *err);

/* These return false if too few bytes are left, or if a page is bad. */
bool buffers_read(struct buffers *buffers, void *data, size_t size_bytes);
bool buffers_write(struct buffers *buffers, const void *data, size_t size_bytes);

/* Takes up to size_bytes that lie together, and does not touch them. Some must be left. */
struct segment buffers_take(struct buffers *buffers, size_t size_bytes);
