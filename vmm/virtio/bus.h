/* The virtio devices of a machine, as a whole. Each has a slot, which gives it a page and a line.
 */
#pragma once

#include "vmm/virtio/virtio.h"

/* Opens the devices of a new machine, or those that origin.saved has. */
int virtio_bus_open(struct machine *machine, struct virtio_origin origin, struct error *err);

/* Starts their threads. Nothing that the guest asks for before then is lost. */
int virtio_bus_start(struct machine *machine, struct error *err);
void virtio_bus_kick(struct machine *machine);
int virtio_bus_save(struct machine *machine, struct snapshot_spec *spec, struct error *err);
void virtio_bus_close(struct machine *machine);

/* Fails if writing to a path, which may be NULL, would replace a disk. */
int virtio_bus_check_spared(struct machine *machine, const char *path, struct error *err);

/* The first of a type, or NULL. */
struct virtio *virtio_bus_find(const struct machine *machine, const struct virtio_type *type);

/* How many of a type a snapshot has. */
unsigned int virtio_bus_count_saved(struct saved_state *saved, const struct virtio_type *type);
