/* Sets a session up from a snapshot. */
#include "vmm/session.h"
#include "vmm/virtio/bus.h"

/* Has KVM map the pages that a trace named, which spares the guest an exit for each. */
static int prefault(struct machine *machine, struct error *err)
{
	const struct ram *ram = machine->ram;
	struct page_set loaded = ledger_set(pager_ledger(ram->memory.client), SET_LOADED);

	if (!kvm_capability(machine->vm_fd, KVM_CAP_PRE_FAULT_MEMORY))
		return fail(
			err, ENOTSUP,
			"KVM here cannot map pages ahead, which takes Linux 6.11; leave out --prefault");
	pager_wait_for_hot_set(ram->memory.client);
	for (const struct hot_batch *batch = ram->hot.batches;
	     batch < ram->hot.batches + ram->hot.batch_count; batch++) {
		uint64_t mask = batch->touched & page_set_get(&loaded, batch->window) &
				~page_set_get(&ram->bad, batch->window);

		for_each_run(run, mask) {
			struct kvm_pre_fault_memory range = {
				.gpa = ram_offset_to_gpa(batch->window * WINDOW_BYTES +
							 mask_first(run) * PAGE_BYTES),
				.size = mask_count(run) * PAGE_BYTES,
			};

			if (kvm_call(machine->vcpus[0].fd, KVM_PRE_FAULT_MEMORY, &range, err))
				return -1;
		}
	}
	return 0;
}

int session_open_devices(struct session *session, struct snapshot *snapshot,
			 struct saved_machine *saved, struct error *err)
{
	const struct session_options *options = &session->options;
	struct virtio_origin origin = { &options->devices, .saved = &saved->state,
					.snapshot = snapshot };
	const char *outputs[] = { options->snapshot, options->stats, options->record,
				  options->console };

	if (virtio_bus_open(session->machine, origin, err))
		return -1;
	/* The snapshot may have named disks and parents that the command line did not. */
	for (size_t i = 0; i < ARRAY_SIZE(outputs); i++) {
		if (virtio_bus_check_spared(session->machine, outputs[i], err) ||
		    snapshot_check_spared(snapshot->parent, outputs[i], err))
			return -1;
	}
	return snapshot_list_files(snapshot->parent, &session->machine->spared, err);
}

/* A diff opens its parents again as it is saved, and by then no program can be run. */
static int check_parents(const struct snapshot *snapshot, struct error *err)
{
	for (; snapshot; snapshot = snapshot->parent) {
		if (snapshot->bytes->unpacked)
			return fail(
				err, ENOTSUP,
				"%s is compressed as a whole; leave out --diff, or write it again with 'thaw pack'",
				snapshot->bytes->name);
	}
	return 0;
}

/* The pager starts first, so that it prefetches while KVM is busy creating the VM. */
static int resume(struct session *session, struct snapshot *snapshot, struct saved_machine *saved,
		  struct strategy strategy, struct error *err)
{
	struct timeline *timeline = &session->timeline;

	session_set_pager_hooks(session, &strategy.client.hooks);
	strategy.discards |= virtio_bus_count_saved(&saved->state, &balloon_type);
	if (ram_restore(&session->ram, snapshot, &strategy, err))
		return -1;
	timeline_end_phase(timeline, "start_pager");
	session->machine =
		machine_create(&session->ram, &session->console, &saved->model, &saved->cpuid, err);
	if (!session->machine || session_open_devices(session, snapshot, saved, err))
		return -1;
	if (session->ram.tracking)
		baseline_set(&session->machine->baseline, snapshot->bytes->location,
			     snapshot_ram_id(snapshot));
	timeline_end_phase(timeline, "create_vm");
	if (strategy.eager) {
		if (pager_wait_until_loaded(session->ram.memory.client, err))
			return -1;
		timeline_end_phase(timeline, "load_memory");
	}
	if (machine_load(session->machine, saved, err))
		return -1;
	timeline_end_phase(timeline, "load_state");
	if (strategy.prefault) {
		if (prefault(session->machine, err))
			return -1;
		timeline_end_phase(timeline, "prefault");
	}
	return 0;
}

int session_resume(struct session *session, struct snapshot *snapshot, struct strategy strategy,
		   struct error *err)
{
	struct saved_machine *saved;
	int result;

	timeline_end_phase(&session->timeline, "open");
	if ((session->options.diff && check_parents(snapshot, err)) ||
	    session_confine(session, err))
		return -1;
	saved = saved_machine_read(snapshot, err);
	result = saved ? resume(session, snapshot, saved, strategy, err) : -1;

	saved_machine_free(saved);
	return result;
}

int session_restore(struct session *session, const char *path, struct strategy strategy,
		    struct error *err)
{
	struct snapshot *snapshot = snapshot_open(path, err);
	int result = snapshot ? session_resume(session, snapshot, strategy, err) : -1;

	snapshot_close(snapshot);
	return result;
}
