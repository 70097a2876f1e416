/* The devices of a machine, as a whole. */
#pragma once

#include "vmm/devices/device.h"
#include "vmm/devices/virtio/bus.h"

extern const struct device_ops device_ops;

/* Gives a machine its devices: new ones, or those that origin.saved has. It then closes them. */
int devices_open(struct machine *machine, struct virtio_origin origin, struct error *err);

/* With the vCPUs parked. The second makes them as they were when opened, ready to be loaded. */
void devices_reset(struct machine *machine);
int devices_rewind(struct machine *machine, struct error *err);
