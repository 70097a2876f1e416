#include "vmm/persist.h"

#include <stdlib.h>
#include <string.h>

#include "vmm/devices/device.h"
#include "vmm/virtio/bus.h"
#include "vmm/virtio/vsock.h"
#include "vmm/x86/kvm-state.h"

/* Devices go first: should input come in meanwhile, its interrupt is at worst a spurious one. */
static int save_state(struct machine *machine, struct snapshot_spec *spec, struct error *err)
{
	const struct cpuid *cpuid = &machine->cpuid;
	struct buffer *state = &spec->machine;

	if (state_put(state, "machine", 0, &machine->model, sizeof(machine->model), err) ||
	    state_put(state, "cpuid", 0, cpuid->entries, cpuid->count * sizeof(*cpuid->entries),
		      err) ||
	    devices_save(machine, state, err) || virtio_bus_save(machine, spec, err))
		return -1;
	return kvm_state_save(machine, state, err);
}

int machine_save(struct machine *machine, struct output *output, const struct progress *progress,
		 struct snapshot_totals *totals, struct error *err)
{
	struct learner *learner = machine->ram->learner;
	/* A page that is damaged in the file we were restored from is as bad as a poisoned one. */
	struct snapshot_spec spec = { .hot = learner ? (struct hot_set){ 0 } : machine->ram->hot,
				      .salvage = true,
				      .progress = *progress };
	int result = -1;

	machine_hold(machine, HOLD_SAVE);
	machine_wait_parked(machine);
	if (machine->ending)
		error_set(err, ESRCH, "the guest ended before it could be saved");
	else if (!save_state(machine, &spec, err) &&
		 (!learner || !learner_make_hot_set(learner, &spec.hot, err)))
		spec.pages = ram_capture(machine->ram, err);
	if (spec.pages)
		result = snapshot_write(output, &spec, totals, err);
	machine_release(machine, HOLD_SAVE);

	page_source_put(spec.pages);
	buffer_free(&spec.machine);
	if (learner)
		hot_set_free(&spec.hot);
	return result ?: output_commit(output, err);
}

static int parse(struct saved_machine *saved, const struct snapshot *snapshot, struct error *err)
{
	uint64_t ram_bytes = snapshot->pages.page_count * PAGE_BYTES;
	const struct kvm_cpuid_entry2 *entries;
	const struct machine_model *model;
	size_t count;

	if (!saved->bytes.size_bytes)
		return fail(
			err, ENODATA,
			"%s holds only RAM, as 'thaw import' makes it, and no machine to resume; take a snapshot with 'thaw run --snapshot' or 'thaw snapshot'",
			snapshot->pages.name);
	if (state_parse(&saved->state, &saved->bytes, err))
		return -1;
	model = state_get(&saved->state, "machine", 0, sizeof(*model), err);
	if (!model || !model->vcpu_count || model->vcpu_count > MAX_VCPUS ||
	    ram_bytes < MIN_RAM_BYTES || ram_bytes > MAX_RAM_BYTES)
		return fail_state(err, "machine");
	entries = state_get_array(&saved->state, "cpuid", 0, sizeof(*entries), MAX_CPUID_ENTRIES,
				  &count, err);
	if (!entries)
		return -1;
	saved->model = *model;
	saved->cpuid.count = count;
	memcpy(saved->cpuid.entries, entries, count * sizeof(*entries));
	return 0;
}

struct saved_machine *saved_machine_read(struct snapshot *snapshot, struct error *err)
{
	struct saved_machine *saved = allocate(sizeof(*saved), err);

	if (saved &&
	    (snapshot_read_machine(snapshot, &saved->bytes, err) || parse(saved, snapshot, err))) {
		saved_machine_free(saved);
		return NULL;
	}
	return saved;
}

void saved_machine_free(struct saved_machine *saved)
{
	if (saved)
		buffer_free(&saved->bytes);
	free(saved);
}

/* Devices go last, so that the interrupt controllers are there for what they raise. */
int machine_load(struct machine *machine, struct saved_machine *saved, struct error *err)
{
	if (kvm_state_load(machine, &saved->state, err) ||
	    devices_load(machine, &saved->state, err))
		return -1;
	machine->restored = true;
	if (vsock_is_running(machine))
		machine->waking |= WAKING_CLOCK;
	return state_check_all_used(&saved->state, err);
}
