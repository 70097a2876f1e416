#include "vmm/board/devices.h"

#include <stdlib.h>
#include <string.h>

#include "vmm/devices/serial.h"
#include "vmm/devices/user-net.h"
#include "vmm/devices/virtio/vsock.h"
#include "vmm/devices/vmgenid.h"

static const struct device *const devices[] = {
	&serial_device,
	&power_device,
	&keyboard_reset_device,
	&vmgenid_device,
	&agent_page_device,
	&virtio_bus_device,
	NULL,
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
static void devices_port_io(struct machine *machine, struct kvm_run *run)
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

static void devices_mmio(struct machine *machine, struct kvm_run *run)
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

static void devices_describe(struct aml *aml, const struct device_options *options)
{
	for (const struct device *const *device = devices; *device; device++) {
		if ((*device)->describe)
			(*device)->describe(aml, options);
	}
}

/* A card that is on nothing may be put on a user network by a restore. */
static const char *devices_cmdline(const struct device_options *options)
{
	return options && options->net_count && options->nets->kind != NET_TAP ? USER_NET_CMDLINE :
										 "";
}

static int devices_save(struct machine *machine, enum save_kind kind, struct snapshot_spec *spec,
			struct error *err)
{
	for (const struct device *const *device = devices; *device; device++) {
		if ((*device)->save && (*device)->save(machine, &spec->machine, err))
			return -1;
	}
	return virtio_bus_save(machine, kind, spec, err);
}

static int devices_load(struct machine *machine, struct saved_state *saved, struct error *err)
{
	for (const struct device *const *device = devices; *device; device++) {
		if ((*device)->load && (*device)->load(machine, saved, err))
			return -1;
	}
	/* The guest may have an agent, which will set its clock. */
	if (vsock_is_running(machine))
		machine->waking |= WAKING_CLOCK | WAKING_HOOKS;
	return 0;
}

static int devices_reset(struct machine *machine, bool boots, struct error *err)
{
	for (const struct device *const *device = devices; *device; device++) {
		if (boots || !(*device)->rewind) {
			if ((*device)->reset)
				(*device)->reset(machine);
		} else if ((*device)->rewind(machine, err)) {
			return -1;
		}
	}
	return 0;
}

static void devices_close(struct machine *machine)
{
	virtio_bus_close(machine);
	free(machine->devices->serial);
	free(machine->devices->vmgenid);
	free(machine->devices);
}

const struct device_ops device_ops = {
	.describe = devices_describe,
	.port_io = devices_port_io,
	.mmio = devices_mmio,
	.woke = virtio_bus_kick,
	.cmdline = devices_cmdline,
	.save = devices_save,
	.load = devices_load,
	.reset = devices_reset,
	.close = devices_close,
};

int devices_open(struct machine *machine, struct virtio_origin origin, struct error *err)
{
	machine->devices = allocate(sizeof(*machine->devices), err);
	if (!machine->devices)
		return -1;
	machine->device_ops = &device_ops;
	machine->devices->serial = serial_create(err);
	if (!machine->devices->serial)
		return -1;
	machine->devices->vmgenid = vmgenid_create(err);
	if (!machine->devices->vmgenid)
		return -1;
	return virtio_bus_open(machine, origin, err);
}
