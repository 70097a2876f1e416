/* Puts a guest back to a snapshot, in place: a reset, and a load of the saved state. */
#include <string.h>

#include "vmm/core/vm.h"
#include "vmm/devices/virtio/block.h"
#include "vmm/devices/virtio/bus.h"

int vm_check_disks_unwritten(const struct vm *vm, const char *consequence, struct error *err)
{
	for_each_virtio(virtio, vm->machine) {
		const char *path = virtio->type == &block_type ? block_written_path(virtio) : NULL;

		if (path)
			return fail(
				err, EROFS,
				"the guest writes to the disk %s, which %s; restore it with --disk IMAGE,cow",
				path, consequence);
	}
	return 0;
}

static int check_any_rewind(const struct vm *vm, struct error *err)
{
	if (vm->config.agent.job)
		return fail(
			err, ENOTSUP,
			"a rewind would end the guest's command, and the VM with it; restore it with none, and use 'thaw exec'");
	if (!vm->config.ends_after_rewind && kvm_has_shadow_paging())
		return fail(
			err, ENOTSUP,
			"this host's KVM runs without EPT or NPT, and would keep its copies of the guest's page tables through a rewind; turn that on, or use 'thaw pool --fresh'");
	if (vm_check(vm, VM_REWIND, err))
		return -1;
	return vm_check_disks_unwritten(vm, "a rewind could not undo", err);
}

int vm_prepare_rewind(struct vm *vm, struct error *err)
{
	if (!vm->rewind_point)
		return fail(
			err, ENOTSUP,
			"only a guest that 'thaw restore' started can be rewound to its start; save this one, and give that snapshot with --to");
	if (vm->lets_go_of_source)
		return fail(
			err, ENOTSUP,
			"a rewind reads the snapshot, which this guest lets go of; restore it without --eager and --prefetch all");
	if (check_any_rewind(vm, err))
		return -1;
	if (tracker_check_rewind(&vm->ram.tracker, err))
		return -1;
	return ram_prepare_rewind(&vm->ram, vm->config.keep_bytes, err);
}

static int load_and_wake(struct vm *vm, struct saved_machine *saved, struct error *err)
{
	if (machine_load(vm->machine, saved, err))
		return -1;
	return vm->waker.has_begun ? waker_begin(&vm->waker, err) : 0;
}

static int put_back(struct vm *vm, struct rewind_totals *pages, struct error *err)
{
	if (vm_reset(vm, vm->rewind_point, pages, err))
		return -1;
	return load_and_wake(vm, vm->rewind_point, err);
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

/* A rewind to any snapshot. The pager keeps its source, so the pages that differ are written. */
struct destination {
	struct snapshot *snapshot;
	struct saved_machine *saved;
	struct ram_difference difference;
	struct page_set changed; /* as taken from the tracker */
};

static bool is_same_cpuid(const struct cpuid *one, const struct cpuid *other)
{
	return one->count == other->count &&
	       !memcmp(one->entries, other->entries, one->count * sizeof(*one->entries));
}

static int check_machine(const struct vm *vm, const struct destination *to, struct error *err)
{
	const struct saved_machine *saved = to->saved, *own = vm->rewind_point;
	const struct machine *machine = vm->machine;

	if (to->snapshot->pages.page_count * PAGE_BYTES != vm->ram.memory.size_bytes ||
	    saved->model.vcpu_count != machine->model.vcpu_count ||
	    saved->model.tsc_khz != machine->model.tsc_khz ||
	    !(is_same_cpuid(&saved->cpuid, &machine->cpuid) ||
	      (own && is_same_cpuid(&saved->cpuid, &own->cpuid))))
		return fail(err, EINVAL,
			    "%s is of a guest with other RAM or CPUs; use 'thaw restore' for it",
			    to->snapshot->bytes->name);
	return 0;
}

/* All that can be done while the guest runs. */
static int aim(struct vm *vm, struct destination *to, struct error *err)
{
	uint64_t page_count = vm->ram.memory.size_bytes / PAGE_BYTES;
	const struct buffer *msrs = vm->rewind_point ? &vm->rewind_point->omitted_msrs : NULL;

	if (check_any_rewind(vm, err) || tracker_check(&vm->ram.tracker, "a rewind", err))
		return -1;
	to->saved = saved_machine_read(to->snapshot, err);
	if (!to->saved || check_machine(vm, to, err))
		return -1;
	if (msrs && buffer_append(&to->saved->omitted_msrs, msrs->data, msrs->size_bytes, err))
		return -1;
	if (page_set_init(&to->difference.pages, page_count, err) ||
	    page_set_init(&to->difference.bad, page_count, err) ||
	    page_set_init(&to->changed, page_count, err))
		return -1;
	if (virtio_bus_aim(vm->machine, &to->saved->state, to->snapshot, err))
		return -1;
	return baseline_find_differences(guest_files_baseline(&vm->files), vm->files.moved,
					 to->snapshot, &to->difference.pages, err);
}

static int add_changes(struct vm *vm, struct destination *to, struct error *err)
{
	if (ram_take_changes(&vm->ram, vm->machine->vm_fd, &to->changed, false, err))
		return -1;
	page_set_join(&to->difference.pages, &to->changed);
	return 0;
}

/* This checks every page that is needed, so that a damaged file costs the guest nothing. */
static int compare(struct vm *vm, struct destination *to, struct error *err)
{
	if (!vm_check(vm, VM_REWIND, err) && !add_changes(vm, to, err) &&
	    !ram_compare(&vm->ram, &to->snapshot->pages, &to->difference, err))
		return 0;
	tracker_put_back(&vm->ram.tracker, &to->changed);
	return -1;
}

/* KVM may write to RAM as it is reset. What we then write is no change from the new baseline. */
static int arrive(struct vm *vm, struct destination *to, struct rewind_totals *pages,
		  struct error *err)
{
	for (uint64_t window = 0; window < to->changed.window_count; window++)
		page_set_remove(&to->changed, window, WHOLE_WINDOW);
	if (vm_reset(vm, to->saved, NULL, err) || add_changes(vm, to, err))
		return -1;
	if (ram_copy_from(&vm->ram, &to->snapshot->pages, &to->difference, pages, err) ||
	    add_changes(vm, to, err))
		return -1;
	if (baseline_from_snapshot(&vm->files.latest, to->snapshot, err))
		return -1;
	virtio_bus_arrive(vm->machine, &to->saved->state);
	return load_and_wake(vm, to->saved, err);
}

int vm_rewind_to(struct vm *vm, struct snapshot *snapshot, struct rewind_result *result,
		 struct error *err)
{
	struct destination to = { .snapshot = snapshot };
	struct machine *machine = vm->machine;
	int status = aim(vm, &to, err);
	uint64_t start_ns = monotonic_ns();

	*result = (struct rewind_result){ 0 };
	if (!status) {
		machine_hold(machine, HOLD_MOMENT);
		machine_wait_parked(machine);
		status = compare(vm, &to, err);
		if (!status && arrive(vm, &to, &result->pages, err)) {
			machine_end(machine, ENDING_FAILURE, err);
			status = -1;
		}
		result->duration_ns = monotonic_ns() - start_ns;
		machine_release(machine, HOLD_MOMENT);
	}
	saved_machine_free(to.saved);
	page_set_free(&to.difference.pages);
	page_set_free(&to.difference.bad);
	page_set_free(&to.changed);
	return status;
}
