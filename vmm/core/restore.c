/* Sets a VM up from a snapshot. */
#include <inttypes.h>

#include "vmm/board/devices.h"
#include "vmm/core/vm.h"
#include "vmm/host/report.h"
#include "vmm/machine/prefault.h"

/* These are on a thread of the pager's, which may outlast the machine or come before it. */
static void on_hot_pages_loaded(void *context)
{
	prefault_request(&((struct vm *)context)->ram);
}

static void on_recorded(void *context, uint64_t page, pid_t thread_id)
{
	struct ram *ram = &((struct vm *)context)->ram;

	if (ram->recorder && !page_set_has(&ram->bad, page))
		recorder_note_fault(ram->recorder, page, thread_id);
}

static void on_loaded(void *context, const struct space_state *client)
{
	struct vm *vm = context;

	/* The kernel may unmap a shared page at any time, and a save then needs the source. */
	if (vm->ram.memory.kind != MEMORY_SHARED)
		pager_release_source(vm->ram.pager);
}

static void on_damaged(void *context, const struct space_state *client, uint64_t page)
{
	report("the snapshot is damaged at page %" PRIu64
	       "; such pages are poisoned, and 'thaw verify' lists them",
	       page);
}

static void on_pager_failed(void *context, const struct space_state *client,
			    const struct error *err)
{
	struct vm *vm = context;

	/* When the guest has run its course, KVM may still ask for pages that nobody needs. */
	if (!vm->outcome.is_final)
		vm_abandon(vm, err);
}

void vm_set_pager_hooks(struct vm *vm, struct pager_hooks *hooks)
{
	hooks->loaded = on_loaded;
	hooks->damaged = on_damaged;
	hooks->failed = on_pager_failed;
	hooks->context = vm;
}

int vm_load_ram(struct vm *vm, struct snapshot *snapshot, struct strategy strategy,
		struct error *err)
{
	vm_set_pager_hooks(vm, &strategy.client.hooks);
	if (vm->ops->load_ram)
		return vm->ops->load_ram(vm, snapshot, &strategy, err);
	if (!vm->source)
		return ram_restore(&vm->ram, snapshot, &strategy, err);
	if (snapshot_read_hot_set(snapshot, &vm->ram.hot, err))
		return -1;
	return ram_load(&vm->ram, vm->source, &strategy, err);
}

int vm_open_devices(struct vm *vm, struct snapshot *snapshot, struct saved_machine *saved,
		    struct error *err)
{
	struct buffer *in_use = &vm->files.in_use;
	struct virtio_origin origin = { &vm->config.devices, in_use, .saved = &saved->state,
					.snapshot = snapshot };

	if (devices_open(vm->machine, origin, err) ||
	    snapshot_list_files(snapshot->parent, in_use, err))
		return -1;
	/* The snapshot may have named disks and parents that the command line did not. */
	for (size_t i = 0; i < MAX_VM_OUTPUTS; i++) {
		if (in_use_check(in_use, vm->config.outputs[i].path, err))
			return -1;
	}
	return 0;
}

/* The pager starts first, so that it prefetches while KVM is busy creating the VM. */
static int restore(struct vm *vm, struct snapshot *snapshot, struct saved_machine *saved,
		   struct strategy strategy, struct error *err)
{
	struct timeline *timeline = &vm->timeline;

	strategy.discards |= virtio_bus_count_saved(&saved->state, &balloon_type);
	strategy.unshares = !strategy.client.record && strategy.client.prefetch != PREFETCH_NONE;
	strategy.client.hooks.hot_pages_loaded = on_hot_pages_loaded;
	strategy.client.hooks.recorded = on_recorded;
	if (vm_load_ram(vm, snapshot, strategy, err))
		return -1;
	timeline_end_phase(timeline, "start_pager");
	if (vm_create_machine(vm, &saved->model, &saved->cpuid, err))
		return -1;
	if (vm_open_devices(vm, snapshot, saved, err))
		return -1;
	if (tracker_way(&vm->ram.tracker) && !vm->source &&
	    baseline_from_snapshot(&vm->files.origin, snapshot, err))
		return -1;
	timeline_end_phase(timeline, "create_vm");
	if (ram_wait(&vm->ram, err) ||
	    (strategy.eager && pager_wait_until_loaded(vm->ram.memory.client, err)))
		return -1;
	if (strategy.eager || vm->ram.memory.share)
		timeline_end_phase(timeline, "load_memory");
	if (vm->config.rewinds && machine_prepare_reset(vm->machine, saved, err))
		return -1;
	if (machine_load(vm->machine, saved, err))
		return -1;
	timeline_end_phase(timeline, "load_state");
	if (strategy.prefault) {
		if (prefault_wait(&vm->machine->vcpus[0], err))
			return -1;
		timeline_end_phase(timeline, "prefault");
	}
	/* What the kernel maps by itself is there already, so the pager will not tell of it. */
	if (vm->ram.memory.share && strategy.unshares)
		prefault_request(&vm->ram);
	return 0;
}

int vm_restore_from(struct vm *vm, struct snapshot *snapshot, struct strategy strategy,
		    struct error *err)
{
	struct saved_machine *saved;
	int result;

	timeline_end_phase(&vm->timeline, "open");
	if (vm_confine(vm, err))
		return -1;
	saved = saved_machine_read(snapshot, err);
	result = saved ? restore(vm, snapshot, saved, strategy, err) : -1;

	if (result || !vm->config.rewinds) {
		saved_machine_free(saved);
		return result;
	}
	vm->rewind_point = saved;
	vm->lets_go_of_source = strategy.client.prefetch == PREFETCH_ALL && !vm->ram.memory.share;
	if (!vm->source && !vm->lets_go_of_source) {
		vm->source = page_source_get(&snapshot->pages);
		vm->base = snapshot;
	}
	return 0;
}

int vm_restore(struct vm *vm, const char *path, struct strategy strategy, struct error *err)
{
	struct snapshot *snapshot = snapshot_open_with(path, &vm->config.chain, err);
	int result;

	report_download(snapshot);
	result = snapshot ? vm_restore_from(vm, snapshot, strategy, err) : -1;
	snapshot_close(snapshot);
	return result;
}
