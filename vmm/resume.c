/* Sets a session up from a snapshot. */
#include "vmm/session.h"

/* The pager starts first, so that it prefetches while KVM is busy creating the VM. */
static int resume(struct session *session, struct snapshot *snapshot, struct saved_machine *saved,
		  struct strategy strategy, struct error *err)
{
	struct timeline *timeline = &session->timeline;

	timeline_end_phase(timeline, "open");
	session_set_pager_hooks(session, &strategy.client.hooks);
	if (ram_restore(&session->ram, snapshot, &strategy, err))
		return -1;
	timeline_end_phase(timeline, "start_pager");
	session->machine =
		machine_create(&session->ram, &session->console, &saved->model, &saved->cpuid, err);
	if (!session->machine)
		return -1;
	timeline_end_phase(timeline, "create_vm");
	if (strategy.eager) {
		if (pager_wait_until_loaded(session->ram.memory.client, err))
			return -1;
		timeline_end_phase(timeline, "load_memory");
	}
	if (machine_load(session->machine, saved, err))
		return -1;
	timeline_end_phase(timeline, "load_state");
	return 0;
}

int session_restore(struct session *session, const char *path, struct strategy strategy,
		    struct error *err)
{
	struct snapshot *snapshot = snapshot_open(path, err);
	struct saved_machine *saved = snapshot ? saved_machine_read(snapshot, err) : NULL;
	int result = saved ? resume(session, snapshot, saved, strategy, err) : -1;

	saved_machine_free(saved);
	snapshot_close(snapshot);
	return result;
}
