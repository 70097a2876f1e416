/* Puts a restored guest back to its snapshot: a reset, and a second load of the saved state. */
#include "vmm/core/vm.h"
#include "vmm/devices/virtio/block.h"
#include "vmm/devices/virtio/bus.h"

static int check_disks(const struct machine *machine, struct error *err)
{
	for_each_virtio(virtio, machine) {
		const char *path = virtio->type == &block_type ? block_written_path(virtio) : NULL;

		if (path)
			return fail(
				err, EROFS,
				"the guest writes to the disk %s, which a rewind could not undo; restore it with --disk IMAGE,cow",
				path);
	}
	return 0;
}

int vm_prepare_rewind(struct vm *vm, struct error *err)
{
	if (!vm->rewind_point)
		return fail(
			err, ENOTSUP,
			"only a guest that 'thaw restore' started can be rewound; save this one, and restore it");
	if (vm->config.agent.job)
		return fail(
			err, ENOTSUP,
			"a rewind would end the guest's command, and the VM with it; restore it with none, and use 'thaw exec'");
	if (vm->lets_go_of_source)
		return fail(
			err, ENOTSUP,
			"a rewind reads the snapshot, which this guest lets go of; restore it without --eager and --prefetch all");
	if (!vm->config.ends_after_rewind && kvm_has_shadow_paging())
		return fail(
			err, ENOTSUP,
			"this host's KVM runs without EPT or NPT, and would keep its copies of the guest's page tables through a rewind; turn that on, or use 'thaw pool --fresh'");
	if (vm_check(vm, VM_REWIND, err))
		return -1;
	if (check_disks(vm->machine, err))
		return -1;
	if (tracker_check_rewind(&vm->ram.tracker, err))
		return -1;
	return ram_prepare_rewind(&vm->ram, vm->config.keep_bytes, err);
}

static int put_back(struct vm *vm, struct rewind_totals *pages, struct error *err)
{
	if (vm_reset(vm, vm->rewind_point, pages, err))
		return -1;
	if (machine_load(vm->machine, vm->rewind_point, err))
		return -1;
	return vm->waker.has_begun ? waker_begin(&vm->waker, err) : 0;
}

int vm_rewind(struct vm *vm, struct rewind_result *result, struct error *err)
{
	struct machine *machine = vm->machine;
	uint64_t start_ns = monotonic_ns();
	int status;

	if (vm_prepare_rewind(vm, err))
		return -1;
	machine_hold(machine, HOLD_MOMENT);
	machine_wait_parked(machine);
	/* The guest may have ended, or met its goal, before it parked. */
	status = vm_check(vm, VM_REWIND, err);
	if (!status && put_back(vm, &result->pages, err)) {
		machine_end(machine, ENDING_FAILURE, err);
		status = -1;
	}
	result->duration_ns = monotonic_ns() - start_ns;
	machine_release(machine, HOLD_MOMENT);
	return status;
}
