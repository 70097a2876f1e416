/* Sets a session up from a snapshot. */
#include "vmm/devices/devices.h"
#include "vmm/machine/prefault.h"
#include "vmm/machine/x86/msr.h"
#include "vmm/session/session.h"

/* These are on a thread of the pager's, which may outlast the machine or come before it. */
static void on_hot_pages_loaded(void *context)
{
	prefault_request(&((struct session *)context)->ram);
}

static void on_recorded(void *context, uint64_t page, pid_t thread_id)
{
	recorder_note_fault(&((struct session *)context)->ram, page, thread_id);
}

int session_open_devices(struct session *session, struct snapshot *snapshot,
			 struct saved_machine *saved, struct error *err)
{
	const struct session_options *options = &session->options;
	struct buffer *in_use = &session->files.in_use;
	struct virtio_origin origin = { &options->devices, in_use, .saved = &saved->state,
					.snapshot = snapshot };
	const char *outputs[] = { options->snapshot, options->stats, options->record,
				  options->console };

	if (devices_open(session->machine, origin, err) ||
	    snapshot_list_files(snapshot->parent, in_use, err))
		return -1;
	/* The snapshot may have named disks and parents that the command line did not. */
	for (size_t i = 0; i < ARRAY_SIZE(outputs); i++) {
		if (in_use_check(in_use, outputs[i], err))
			return -1;
	}
	return 0;
}

/* The pager starts first, so that it prefetches while KVM is busy creating the VM. */
static int restore(struct session *session, struct snapshot *snapshot, struct saved_machine *saved,
		   struct strategy strategy, struct error *err)
{
	struct timeline *timeline = &session->timeline;

	session_set_pager_hooks(session, &strategy.client.hooks);
	strategy.discards |= virtio_bus_count_saved(&saved->state, &balloon_type);
	strategy.unshares = !strategy.client.record && strategy.client.prefetch != PREFETCH_NONE;
	strategy.client.hooks.hot_pages_loaded = on_hot_pages_loaded;
	strategy.client.hooks.recorded = on_recorded;
	if (session->load_ram(&session->ram, snapshot, &strategy, err))
		return -1;
	timeline_end_phase(timeline, "start_pager");
	session->machine =
		machine_create(&session->ram, &session->console, &saved->model, &saved->cpuid, err);
	if (!session->machine || session_open_devices(session, snapshot, saved, err))
		return -1;
	session->files.moved = session->options.chain;
	if (session->ram.tracking && baseline_from_snapshot(&session->files.origin, snapshot, err))
		return -1;
	timeline_end_phase(timeline, "create_vm");
	if (ram_wait(&session->ram, err) ||
	    (strategy.eager && pager_wait_until_loaded(session->ram.memory.client, err)))
		return -1;
	if (strategy.eager || session->ram.memory.share)
		timeline_end_phase(timeline, "load_memory");
	if (session->options.rewinds &&
	    msrs_read_omitted(&session->machine->vcpus[0], &saved->state,
			      &session->rewind_point.omitted_msrs, err))
		return -1;
	if (machine_load(session->machine, saved, err))
		return -1;
	timeline_end_phase(timeline, "load_state");
	if (strategy.prefault) {
		if (prefault_wait(&session->machine->vcpus[0], err))
			return -1;
		timeline_end_phase(timeline, "prefault");
	}
	/* What the kernel maps by itself is there already, so the pager will not tell of it. */
	if (session->ram.memory.share && strategy.unshares)
		prefault_request(&session->ram);
	return 0;
}

int session_restore_from(struct session *session, struct snapshot *snapshot,
			 struct strategy strategy, struct error *err)
{
	struct saved_machine *saved;
	int result;

	timeline_end_phase(&session->timeline, "open");
	if (session_confine(session, err))
		return -1;
	saved = saved_machine_read(snapshot, err);
	result = saved ? restore(session, snapshot, saved, strategy, err) : -1;

	if (result || !session->options.rewinds) {
		saved_machine_free(saved);
		return result;
	}
	session->rewind_point.saved = saved;
	session->rewind_point.lets_go_of_source =
		strategy.client.prefetch == PREFETCH_ALL && !session->ram.memory.share;
	return 0;
}

int session_restore(struct session *session, const char *path, struct strategy strategy,
		    struct error *err)
{
	struct snapshot *snapshot = snapshot_open_with(path, &session->options.chain, err);
	int result = snapshot ? session_restore_from(session, snapshot, strategy, err) : -1;

	snapshot_close(snapshot);
	return result;
}
