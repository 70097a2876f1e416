#include "vmm/machine/saved-machine.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "vmm/machine/x86/clocks.h"
#include "vmm/machine/x86/kvm-state.h"
#include "vmm/machine/x86/msr.h"

/* Some kernels scale a far lower rate down to 0, and then loop for ever in KVM_RUN. */
#define MIN_TSC_KHZ 1000

struct reset {
	const struct saved_machine *saved; /* NULL for a boot */
	struct rewind_totals *totals;
};

/* Whatever has state that a guest can change. Each has a reset, and may lack the other two. */
struct machine_part {
	int (*save)(struct machine *machine, enum save_kind kind, struct snapshot_spec *spec,
		    struct error *err);
	int (*load)(struct machine *machine, struct saved_state *saved, struct error *err);
	int (*reset)(struct machine *machine, const struct reset *reset, struct error *err);
};

static int save_kvm(struct machine *machine, enum save_kind kind, struct snapshot_spec *spec,
		    struct error *err)
{
	int result;

	pthread_mutex_lock(&machine->lock);
	result = clocks_put_back(machine, err);
	pthread_mutex_unlock(&machine->lock);
	return result < 0 ? -1 : kvm_state_save(machine, &spec->machine, err);
}

static int reset_kvm(struct machine *machine, const struct reset *reset, struct error *err)
{
	if (kvm_state_quiesce(machine, err))
		return -1;
	for (unsigned int i = 0; reset->saved && i < machine->model.vcpu_count; i++) {
		if (msrs_put_back(&machine->vcpus[i], &reset->saved->omitted_msrs, err))
			return -1;
	}
	return 0;
}

static int reset_ram(struct machine *machine, const struct reset *reset, struct error *err)
{
	if (!reset->saved)
		return ram_clear(machine->ram, err);
	if (!reset->totals)
		return 0;
	return ram_rewind(machine->ram, machine->vm_fd, reset->totals, err);
}

static int save_devices(struct machine *machine, enum save_kind kind, struct snapshot_spec *spec,
			struct error *err)
{
	return machine->device_ops->save(machine, kind, spec, err);
}

static int load_devices(struct machine *machine, struct saved_state *saved, struct error *err)
{
	return machine->device_ops->load(machine, saved, err);
}

static int reset_devices(struct machine *machine, const struct reset *reset, struct error *err)
{
	machine->waking = 0; /* they say what a guest has yet to do, as they are loaded */
	return machine->device_ops->reset(machine, !reset->saved, err);
}

static int reset_console(struct machine *machine, const struct reset *reset, struct error *err)
{
	console_start_afresh(machine->console);
	return 0;
}

/*
 * Resets and loads go in this order, and saves backwards.
 *
 *   KVM      is reset first, since its workers may touch RAM until then. It is loaded first, so
 *            that the interrupt controllers are there for what the devices raise.
 *   RAM      is saved and loaded as pages, and not here.
 *   devices  are saved first: should input come in meanwhile, its interrupt is at worst spurious.
 */
static const struct machine_part parts[] = {
	{ save_kvm, kvm_state_load, reset_kvm },
	{ .reset = reset_ram },
	{ save_devices, load_devices, reset_devices },
	{ .reset = reset_console },
};

int machine_store_model(const struct machine *machine, struct buffer *state, struct error *err)
{
	const struct cpuid *cpuid = &machine->cpuid;

	if (state_put(state, "machine", 0, &machine->model, sizeof(machine->model), err))
		return -1;
	return state_put(state, "cpuid", 0, cpuid->entries, cpuid->count * sizeof(*cpuid->entries),
			 err);
}

int machine_store(struct machine *machine, enum save_kind kind, struct snapshot_spec *spec,
		  struct error *err)
{
	if (machine->ending)
		return fail(err, ESRCH, "the guest ended before it could be saved");
	if (machine_store_model(machine, &spec->machine, err))
		return -1;
	for (size_t i = ARRAY_SIZE(parts); i--;) {
		if (parts[i].save && parts[i].save(machine, kind, spec, err))
			return -1;
	}
	return 0;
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
	if (!saved)
		return;
	buffer_free(&saved->bytes);
	buffer_free(&saved->omitted_msrs);
	free(saved);
}

int machine_load(struct machine *machine, struct saved_machine *saved, struct error *err)
{
	for (size_t i = 0; i < ARRAY_SIZE(parts); i++) {
		if (parts[i].load && parts[i].load(machine, &saved->state, err))
			return -1;
	}
	machine->restored = true;
	pthread_mutex_lock(&machine->lock);
	machine->clocks.just_loaded = true;
	clocks_stop(machine);
	pthread_mutex_unlock(&machine->lock);
	return state_check_all_used(&saved->state, err);
}

int machine_prepare_reset(struct machine *machine, struct saved_machine *saved, struct error *err)
{
	return msrs_read_omitted(&machine->vcpus[0], &saved->state, &saved->omitted_msrs, err);
}

int machine_reset(struct machine *machine, const struct saved_machine *saved,
		  struct rewind_totals *totals, struct error *err)
{
	for (size_t i = 0; i < ARRAY_SIZE(parts); i++) {
		if (parts[i].reset(machine, &(struct reset){ saved, totals }, err))
			return -1;
	}
	return 0;
}
