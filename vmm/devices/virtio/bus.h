/* The virtio devices of a machine. Each has a slot, which gives it a page and a line. */
#pragma once

#include "vmm/devices/virtio/virtio.h"

/* Opens the devices of a new machine, or those that origin.saved has. */
int virtio_bus_open(struct machine *machine, struct virtio_origin origin, struct error *err);

/* Starts their threads. Nothing that the guest asks for before then is lost. */
int virtio_bus_start(struct machine *machine, struct error *err);
void virtio_bus_kick(struct machine *machine);
int virtio_bus_before_save(struct machine *machine, const struct progress *progress,
			   struct error *err);
int virtio_bus_save(struct machine *machine, enum save_kind kind, struct snapshot_spec *spec,
		    struct error *err);

void virtio_bus_after_save(struct machine *machine);

/* Once the machine has ended. Gives a stalled reader up after timeout_ms, with ETIMEDOUT. */
int virtio_bus_finish(struct machine *machine, int timeout_ms, struct error *err);
void virtio_bus_close(struct machine *machine);

/* What a snapshot has in a slot, or NULL if there are fewer slots. */
const struct virtio_state *virtio_bus_saved(struct saved_state *saved, unsigned int slot);

/* How many of a type a snapshot has. */
unsigned int virtio_bus_count_saved(struct saved_state *saved, const struct virtio_type *type);

/* How many network cards it has, up to the last that was on a tap. */
unsigned int virtio_bus_count_taps(struct saved_state *saved);

/* Fails if the options of a restore do not fit the devices that were saved. */
int virtio_bus_check_bindings(const struct device_options *options, struct saved_state *saved,
			      struct error *err);

/* For a rewind to another snapshot; see struct virtio_type. The second goes between reset and load.
 */
int virtio_bus_aim(struct machine *machine, struct saved_state *saved, struct snapshot *snapshot,
		   struct error *err);
void virtio_bus_arrive(struct machine *machine, struct saved_state *saved);
