/* The devices of a machine, as a whole. */
#pragma once

#include "vmm/devices/device.h"
#include "vmm/devices/virtio/bus.h"

extern const struct device_ops device_ops;

/* Gives a machine its devices: new ones, or those that origin.saved has. It then closes them. */
int devices_open(struct machine *machine, struct virtio_origin origin, struct error *err);
