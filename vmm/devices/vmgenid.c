/*
 * A guest hears of a new ID through ACPI, some time after it has started to run, and until then its
 * random numbers are those of every other clone. The ID is in device memory and not in RAM, so we
 * see the guest read it, which Linux does just as it reseeds. Input waits for that.
 */
#include "vmm/devices/vmgenid.h"

#include <stdlib.h>
#include <string.h>

#include "vmm/devices/device.h"
#include "vmm/machine/machine.h"

#define ID_BYTES  sizeof(((struct vmgenid *)NULL)->id)
#define ALL_BYTES ((1U << ID_BYTES) - 1)

struct vmgenid *vmgenid_create(struct error *err)
{
	struct vmgenid *vmgenid = allocate(sizeof(*vmgenid), err);

	if (!vmgenid || !random_fill(vmgenid->id, ID_BYTES, err))
		return vmgenid;
	free(vmgenid);
	return NULL;
}

static void vmgenid_mmio(struct machine *machine, uint64_t offset, void *data, size_t size_bytes,
			 bool write)
{
	struct vmgenid *vmgenid = machine->devices->vmgenid;

	if (write)
		return;
	memcpy(data, vmgenid->id + offset, size_bytes);
	vmgenid->bytes_read |= ((1U << size_bytes) - 1) << offset;
	if (vmgenid->bytes_read == ALL_BYTES) {
		vmgenid->watched = true;
		machine_woke(machine, WAKING_RESEED);
	}
}

static void vmgenid_describe(struct aml *aml, const struct device_options *options)
{
	uint8_t *device;

	if (options->without[STANDARD_VMGENID])
		return;
	device = aml_begin_device(aml, "VGEN", "VMGENCTR");
	aml_name_string(aml, "_CID", "VM_Gen_Counter");
	aml_name_string(aml, "_DDN", "VM_Gen_Counter");
	aml_name_pair(aml, "ADDR", GPA_GENERATION_ID, 0);
	aml_end(aml, device);
	aml_event_device(aml, IRQ_GENERATION_ID, "VGEN");
}

static void vmgenid_reset(struct machine *machine)
{
	machine->devices->vmgenid->bytes_read = 0;
	machine->devices->vmgenid->watched = false;
}

static int vmgenid_rewind(struct machine *machine, struct error *err)
{
	vmgenid_reset(machine);
	return random_fill(machine->devices->vmgenid->id, ID_BYTES, err);
}

/* The ID itself is never stored. One byte is enough: the guest may be in the midst of reading. */
static int vmgenid_save(struct machine *machine, struct buffer *state, struct error *err)
{
	uint8_t watched =
		machine->devices->vmgenid->watched || machine->devices->vmgenid->bytes_read;

	return watched ? state_put(state, "vmgenid", 0, &watched, sizeof(watched), err) : 0;
}

static int vmgenid_load(struct machine *machine, struct saved_state *saved, struct error *err)
{
	if (!state_has(saved, "vmgenid", 0))
		return 0;
	if (!state_get(saved, "vmgenid", 0, 1, err))
		return -1;
	machine->devices->vmgenid->watched = true;
	machine->waking |= WAKING_RESEED;
	machine_pulse_irq(machine, IRQ_GENERATION_ID);
	return 0;
}

const struct device vmgenid_device = {
	.gpa = GPA_GENERATION_ID,
	.mmio_bytes = ID_BYTES,
	.mmio = vmgenid_mmio,
	.describe = vmgenid_describe,
	.reset = vmgenid_reset,
	.rewind = vmgenid_rewind,
	.save = vmgenid_save,
	.load = vmgenid_load,
};
