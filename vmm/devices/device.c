#include "vmm/devices/device.h"

#include <string.h>

static const struct device *const devices[] = {
	&serial_device,	    &power_device, &keyboard_reset_device, &vmgenid_device, &clock_device,
	&virtio_bus_device, NULL,
};

static const struct device *find_port(unsigned int port)
{
	for (const struct device *const *device = devices; *device; device++) {
		if (port - (*device)->port < (*device)->port_count)
			return *device;
	}
	return NULL;
}

/* As on the ISA bus, a wide access is one access to each of several ports. */
void devices_port_io(struct machine *machine, struct kvm_run *run)
{
	uint8_t *data = (uint8_t *)run + run->io.data_offset;

	for (unsigned int i = 0; i < run->io.count * run->io.size; i++) {
		unsigned int port = run->io.port + i % run->io.size;
		const struct device *device = find_port(port);

		if (run->io.direction == KVM_EXIT_IO_IN)
			data[i] = device && device->read ?
					  device->read(machine, port - device->port) :
					  0xff;
		else if (device && device->write)
			device->write(machine, port - device->port, data[i]);
	}
}

void devices_mmio(struct machine *machine, struct kvm_run *run)
{
	for (const struct device *const *device = devices; *device; device++) {
		uint64_t offset = run->mmio.phys_addr - (*device)->gpa;

		if (!range_fits(offset, run->mmio.len, (*device)->mmio_bytes))
			continue;
		if (!run->mmio.is_write)
			memset(run->mmio.data, 0, sizeof(run->mmio.data));
		(*device)->mmio(machine, offset, run->mmio.data, run->mmio.len, run->mmio.is_write);
		return;
	}
	/* Nothing is there, and on a PC that reads as all ones. */
	memset(run->mmio.data, 0xff, sizeof(run->mmio.data));
}

void devices_describe(struct aml *aml, const struct device_options *options)
{
	for (const struct device *const *device = devices; *device; device++) {
		if ((*device)->describe)
			(*device)->describe(aml, options);
	}
}

void devices_reset(struct machine *machine)
{
	for (const struct device *const *device = devices; *device; device++) {
		if ((*device)->reset)
			(*device)->reset(machine);
	}
}

int devices_save(struct machine *machine, struct buffer *state, struct error *err)
{
	for (const struct device *const *device = devices; *device; device++) {
		if ((*device)->save && (*device)->save(machine, state, err))
			return -1;
	}
	return 0;
}

int devices_load(struct machine *machine, struct saved_state *saved, struct error *err)
{
	for (const struct device *const *device = devices; *device; device++) {
		if ((*device)->load && (*device)->load(machine, saved, err))
			return -1;
	}
	return 0;
}
