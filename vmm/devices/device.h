/* A device that is emulated here and not in KVM. */
#pragma once

#include "vmm/devices/options.h"
#include "vmm/machine/machine.h"

/* Each has a lock of its own, or is atomic. */
struct devices {
	struct serial *serial;
	struct vmgenid *vmgenid;
	atomic_int end_status;			 /* see agent-page.h */
	struct virtio *virtio[VIRTIO_SLOTS + 1]; /* ends with NULL */
	unsigned int virtio_count;
};

/* Any of the functions may be missing. */
struct device {
	uint16_t port, port_count;
	/* Called on vCPU threads, a byte at a time. */
	uint8_t (*read)(struct machine *machine, unsigned int offset);
	void (*write)(struct machine *machine, unsigned int offset, uint8_t value);
	uint64_t gpa, mmio_bytes;
	/* Likewise, for an access of 1 to 8 bytes. What is read starts out as zeros. */
	void (*mmio)(struct machine *machine, uint64_t offset, void *data, size_t size_bytes,
		     bool write);
	/* Adds to the DSDT. */
	void (*describe)(struct aml *aml, const struct device_options *options);
	/* Called with the vCPUs parked. */
	void (*reset)(struct machine *machine);
	/* Undoes all that load() would not. Without this, reset() does so. */
	int (*rewind)(struct machine *machine, struct error *err);
	int (*save)(struct machine *machine, struct buffer *state, struct error *err);
	int (*load)(struct machine *machine, struct saved_state *saved, struct error *err);
};

extern const struct device serial_device, power_device, keyboard_reset_device, vmgenid_device,
	agent_page_device, virtio_bus_device;

/* Asks the guest to shut down. */
void power_press_button(struct machine *machine);
