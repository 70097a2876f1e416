/* Sets a session up from a snapshot. */
#include <sys/eventfd.h>

#include "vmm/devices/devices.h"
#include "vmm/machine/prefault.h"
#include "vmm/machine/x86/msr.h"
#include "vmm/session/session.h"

/* This is on a thread of the pager's, which may outlast the machine or come before it. */
static void on_hot_set_loaded(void *context)
{
	struct session *session = context;

	session->ram.wants_prefault = true;
	eventfd_write(session->prefault_watch.fd, 1);
}

static void on_prefault_wanted(struct watch *watch)
{
	struct session *session = container_of(watch, struct session, prefault_watch);

	watch->events = 0;
	if (session->ram.wants_prefault)
		vcpu_kick(&session->machine->vcpus[0]);
}

/* Has the first vCPU map the hot set as soon as that is in, which may be before it first runs. */
static int prefault_when_loaded(struct session *session, struct pager_hooks *hooks,
				struct error *err)
{
	session->prefault_watch = (struct watch){ .fd = eventfd(0, EFD_CLOEXEC),
						  .events = POLLIN,
						  .ready = on_prefault_wanted };
	if (session->prefault_watch.fd < 0)
		return fail_errno(err, "cannot create an eventfd");
	loop_add(&session->loop, &session->prefault_watch);
	hooks->hot_set_loaded = on_hot_set_loaded;
	return 0;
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
	strategy.client.unshares = true;
	if (!strategy.prefault && prefault_when_loaded(session, &strategy.client.hooks, err))
		return -1;
	if (session->load_ram(&session->ram, snapshot, &strategy, err))
		return -1;
	timeline_end_phase(timeline, "start_pager");
	session->machine =
		machine_create(&session->ram, &session->console, &saved->model, &saved->cpuid, err);
	if (!session->machine || session_open_devices(session, snapshot, saved, err))
		return -1;
	if (session->ram.tracking &&
	    baseline_from_snapshot(&session->files.baseline, snapshot, err))
		return -1;
	timeline_end_phase(timeline, "create_vm");
	if (strategy.eager) {
		if (pager_wait_until_loaded(session->ram.memory.client, err))
			return -1;
		timeline_end_phase(timeline, "load_memory");
	}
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
