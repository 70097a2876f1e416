/* The registers of a virtio device: version 2 of the MMIO transport. */
#pragma once

#include "vmm/devices/virtio/virtio.h"

/* Called on vCPU threads, with an offset into the device's page. */
void virtio_mmio(struct virtio *virtio, uint64_t offset, void *data, size_t size_bytes, bool write);
