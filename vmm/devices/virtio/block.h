/* What a guest has done with a disk. */
#pragma once

#include "vmm/devices/virtio/virtio.h"

struct block_counts {
	_Atomic uint64_t reads, read_bytes, writes, written_bytes, flushes;
	uint64_t size_bytes;
};

/* Needs no lock. */
const struct block_counts *block_counts(struct virtio *virtio);

/* The image that the guest's writes go to, or NULL if they leave it as it is. Needs no lock. */
const char *block_written_path(struct virtio *virtio);

/* As virtio_find(), among the disks that are files of their own. */
struct virtio *block_find_external(const struct machine *machine, unsigned int number);

/* During a save: the name of a disk that it holds because the file has gone, or NULL. */
const char *block_find_orphan(const struct machine *machine);

/* Appends what has been read of embedded disks, if they record. The machine must have ended. */
int block_add_to_trace(const struct machine *machine, struct trace *trace, struct error *err);
