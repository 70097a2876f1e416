#include "vmm/machine/saved-machine.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "vmm/machine/x86/kvm-state.h"

/* Some kernels scale a far lower rate down to 0, and then loop for ever in KVM_RUN. */
#define MIN_TSC_KHZ 1000

int machine_store_model(const struct machine *machine, struct buffer *state, struct error *err)
{
	const struct cpuid *cpuid = &machine->cpuid;

	if (state_put(state, "machine", 0, &machine->model, sizeof(machine->model), err))
		return -1;
	return state_put(state, "cpuid", 0, cpuid->entries, cpuid->count * sizeof(*cpuid->entries),
			 err);
}

static int put_clocks_back(struct machine *machine, struct error *err)
{
	int result;

	pthread_mutex_lock(&machine->lock);
	result = clocks_put_back(machine, err);
	pthread_mutex_unlock(&machine->lock);
	return MIN(result, 0);
}

/* Devices go first: should input come in meanwhile, its interrupt is at worst a spurious one. */
int machine_store(struct machine *machine, enum save_kind kind, struct snapshot_spec *spec,
		  struct error *err)
{
	if (machine->ending)
		return fail(err, ESRCH, "the guest ended before it could be saved");
	if (machine_store_model(machine, &spec->machine, err) ||
	    machine->device_ops->save(machine, kind, spec, err))
		return -1;
	if (put_clocks_back(machine, err))
		return -1;
	return kvm_state_save(machine, &spec->machine, err);
}

int saved_machine_parse(struct saved_machine *saved, const struct page_source *ram,
			struct error *err)
{
	uint64_t ram_bytes = ram->page_count * PAGE_BYTES;
	const struct kvm_cpuid_entry2 *entries;
	const struct machine_model *model;
	size_t count;

	if (!saved->bytes.size_bytes)
		return fail(
			err, ENODATA,
			"%s holds only RAM, as 'thaw import' makes it, and no machine to resume; take a snapshot with 'thaw run --snapshot' or 'thaw snapshot'",
			ram->name);
	if (state_parse(&saved->state, &saved->bytes, err))
		return -1;
	model = state_get(&saved->state, "machine", 0, sizeof(*model), err);
	if (!model || (model->tsc_khz && model->tsc_khz < MIN_TSC_KHZ))
		return fail_state(err, "machine");
	if (!model->vcpu_count || model->vcpu_count > MAX_VCPUS || ram_bytes < MIN_RAM_BYTES ||
	    ram_bytes > MAX_RAM_BYTES || ram_bytes % MIB)
		return fail(
			err, EBADMSG,
			"%s has a guest of %u vCPUs and %" PRIu64
			" MiB, where one has 1 to %d vCPUs and from 64M to 512G in whole MiB; take the snapshot again",
			ram->name, model->vcpu_count, ram_bytes / MIB, MAX_VCPUS);
	entries = state_get_array(&saved->state, "cpuid", 0, sizeof(*entries), MAX_CPUID_ENTRIES,
				  &count, err);
	if (!entries)
		return -1;
	saved->model = *model;
	saved->cpuid.count = count;
	memcpy(saved->cpuid.entries, entries, count * sizeof(*entries));
	return cpuid_is_plain(&saved->cpuid) ? 0 : fail_state(err, "cpuid");
}

struct saved_machine *saved_machine_read(struct snapshot *snapshot, struct error *err)
{
	struct saved_machine *saved = allocate(sizeof(*saved), err);

	if (saved && (snapshot_read_machine(snapshot, &saved->bytes, err) ||
		      saved_machine_parse(saved, &snapshot->pages, err))) {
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
	    machine->device_ops->load(machine, &saved->state, err))
		return -1;
	machine->restored = true;
	pthread_mutex_lock(&machine->lock);
	machine->clocks.just_loaded = true;
	clocks_stop(machine);
	pthread_mutex_unlock(&machine->lock);
	return state_check_all_used(&saved->state, err);
}
