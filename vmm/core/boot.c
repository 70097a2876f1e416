/* Boots a VM's guest from a kernel, for the first time or again. */
#include "vmm/board/devices.h"
#include "vmm/core/vm.h"
#include "vmm/machine/x86/kvm-state.h"
#include "vmm/machine/x86/msr.h"
#include "vmm/machine/x86/platform.h"

static int point_at_kernel(struct machine *machine, struct boot_entry entry, struct error *err)
{
	if (platform_prepare_boot(machine, err))
		return -1;
	return boot_start_vcpu(&machine->vcpus[0], entry, err);
}

int vm_boot(struct vm *vm, const struct boot_config *config, uint64_t ram_bytes, bool huge,
	    struct error *err)
{
	struct machine_model model = { .vcpu_count = config->vcpu_count };
	struct virtio_origin origin = { config->devices, .in_use = &vm->files.in_use };
	struct boot_entry entry;
	struct cpuid cpuid;

	if (config->cpu_level && cpuid_for_level(&cpuid, config->cpu_level, model.vcpu_count, err))
		return -1;
	if (vm_confine(vm, err) || ram_create(&vm->ram, ram_bytes, huge, err) ||
	    boot_load(&vm->ram, config, &device_ops, &entry, err))
		return -1;
	timeline_end_phase(&vm->timeline, "load_kernel");
	if (vm_create_machine(vm, &model, config->cpu_level ? &cpuid : NULL, err) ||
	    devices_open(vm->machine, origin, err) || point_at_kernel(vm->machine, entry, err) ||
	    in_use_add(&vm->files.in_use, config->kernel, "the guest's kernel", err) ||
	    in_use_add(&vm->files.in_use, config->initrd, "the guest's initramfs", err))
		return -1;
	timeline_end_phase(&vm->timeline, "create_vm");
	return 0;
}

/* This register may have come from another host, and cannot change once a vCPU has run. */
static struct machine *create_like(const struct machine *machine, struct error *err)
{
	struct machine *fresh = machine_create(machine->ram, machine->console, &machine->model,
					       &machine->cpuid, err);
	uint64_t value;

	for (unsigned int i = 0; fresh && i < machine->model.vcpu_count; i++) {
		if (msr_read(&machine->vcpus[i], MSR_CPU_FLAWS, &value))
			msr_write(&fresh->vcpus[i], MSR_CPU_FLAWS, value);
	}
	return fresh;
}

/* KVM cannot reset a vCPU. It can make a new one, whose state is what a reset would give. */
static int copy_fresh_state(struct machine *machine, struct boot_entry entry, struct error *err)
{
	struct machine *fresh = create_like(machine, err);
	struct buffer bytes = { 0 };
	struct saved_state state;
	int result = !fresh || point_at_kernel(fresh, entry, err) ||
				     kvm_state_save(fresh, &bytes, err) ||
				     state_parse(&state, &bytes, err) ?
			     -1 :
			     kvm_state_load(machine, &state, err);

	machine_destroy(fresh);
	buffer_free(&bytes);
	return result;
}

static int reboot_parked(struct vm *vm, const struct boot_config *config, struct error *err)
{
	struct boot_entry entry;

	if (vm_reset(vm, NULL, NULL, err))
		return -1;
	if (boot_load(&vm->ram, config, &device_ops, &entry, err))
		return -1;
	return copy_fresh_state(vm->machine, entry, err);
}

int vm_reboot(struct vm *vm, const struct boot_config *config, struct error *err)
{
	struct machine *machine = vm->machine;
	int result;

	if (vm_check(vm, VM_REBOOT, err))
		return -1;
	machine_hold(machine, HOLD_MOMENT);
	machine_wait_parked(machine);
	result = reboot_parked(vm, config, err);
	if (result)
		machine_end(machine, ENDING_FAILURE, err);
	else
		machine_move(machine, MACHINE_LIVE);
	machine_release(machine, HOLD_MOMENT);
	return result;
}
