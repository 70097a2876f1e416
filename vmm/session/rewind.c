/*
 * Much of this is a second load of the saved state. What comes first makes the machine as good as
 * new for that, and its order matters:
 *
 *   1. KVM drops what it was doing for the vCPUs. Until then its workers may touch RAM.
 *   2. RAM goes back, before the load, in which KVM reads it.
 *   3. The devices lower their lines, before the interrupt controllers are loaded.
 */
#include "vmm/session/rewind.h"

#include "vmm/devices/devices.h"
#include "vmm/devices/virtio/block.h"
#include "vmm/machine/x86/kvm-state.h"
#include "vmm/machine/x86/msr.h"
#include "vmm/session/session.h"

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

int session_prepare_rewind(struct session *session, struct error *err)
{
	const struct rewind_point *point = &session->rewind_point;
	struct ram *ram = &session->ram;

	if (!point->saved)
		return fail(
			err, ENOTSUP,
			"only a guest that 'thaw restore' started can be rewound; save this one, and restore it");
	if (session->options.job)
		return fail(
			err, ENOTSUP,
			"a rewind would end the guest's command, and the VM with it; restore it with none, and use 'thaw exec'");
	if (point->lets_go_of_source)
		return fail(
			err, ENOTSUP,
			"a rewind reads the snapshot, which this guest lets go of; restore it without --eager and --prefetch all");
	if (!session->options.ends_after_rewind && kvm_has_shadow_paging())
		return fail(
			err, ENOTSUP,
			"this host's KVM runs without EPT or NPT, and would keep its copies of the guest's page tables through a rewind; turn that on, or use 'thaw pool --fresh'");
	if (session_check_idle(session, err) || machine_check_settled(session->machine, err) ||
	    check_disks(session->machine, err))
		return -1;
	if (!ram->memory.share && changes_check(session->machine, "a rewind", err))
		return -1;
	return ram_prepare_rewind(ram, session->options.keep_bytes, err);
}

static int put_back(struct machine *machine, struct rewind_point *point,
		    struct rewind_totals *pages, struct error *err)
{
	if (kvm_state_quiesce(machine, err) || changes_undo(machine, pages, err) ||
	    devices_rewind(machine, err))
		return -1;
	for (unsigned int i = 0; i < machine->model.vcpu_count; i++) {
		if (msrs_put_back(&machine->vcpus[i], &point->omitted_msrs, err))
			return -1;
	}
	return machine_load(machine, point->saved, err);
}

static int rewind_held(struct session *session, struct rewind_result *result, struct error *err)
{
	struct machine *machine = session->machine;

	if (machine->holds & (HOLD_TEXT | HOLD_END))
		return fail(err, ESRCH, "the guest is ending, so it cannot be rewound");
	agent_task_stop(&session->agent_task);
	resume_cancel(&session->resume, machine);
	session->input.unsent.size_bytes = 0;
	session->waking_watch.due_ns = 0;
	halt_watch_forget(&session->halt);
	console_start_afresh(&session->console);
	baseline_free(&session->files.latest);
	if (put_back(machine, &session->rewind_point, &result->pages, err) ||
	    (session->under_way && session_start_agent_task(session, err))) {
		machine_end(machine, ENDING_FAILURE, err);
		return -1;
	}
	service_update(session);
	return 0;
}

int session_rewind(struct session *session, struct rewind_result *result, struct error *err)
{
	uint64_t start_ns = monotonic_ns();
	int status;

	if (session_prepare_rewind(session, err))
		return -1;
	machine_hold(session->machine, HOLD_REWIND);
	machine_wait_parked(session->machine);
	status = rewind_held(session, result, err);
	result->duration_ns = monotonic_ns() - start_ns;
	machine_release(session->machine, HOLD_REWIND);
	return status;
}
