#include "vmm/devices/virtio/bus.h"

#include <linux/virtio_mmio.h>

#include "vmm/devices/disk/disk.h"
#include "vmm/devices/virtio/mmio.h"

/* In the order of their slots. Disks come first, so that the first one is the guest's vda. */
static const struct virtio_type *const types[] = {
	&block_type, &net_type, &vsock_type, &rng_type, &balloon_type,
};
static_assert(MAX_DISKS + MAX_NETS + 3 <= VIRTIO_SLOTS, "");

static unsigned int count_wanted(const struct device_options *options,
				 const struct virtio_type *type)
{
	switch (type->device_id) {
	case VIRTIO_ID_BLOCK:
		return options->disk_count;
	case VIRTIO_ID_NET:
		return options->net_count;
	case VIRTIO_ID_VSOCK:
		return !options->without[STANDARD_VSOCK];
	case VIRTIO_ID_RNG:
		return !options->without[STANDARD_RNG];
	default:
		return !options->without[STANDARD_BALLOON];
	}
}

const struct virtio_state *virtio_bus_saved(struct saved_state *saved, unsigned int slot)
{
	struct error ignored;

	return slot < VIRTIO_SLOTS ?
		       state_get(saved, "virtio", slot, sizeof(struct virtio_state), &ignored) :
		       NULL;
}

unsigned int virtio_bus_count_saved(struct saved_state *saved, const struct virtio_type *type)
{
	const struct virtio_state *state;
	unsigned int count = 0;

	for (unsigned int slot = 0; (state = virtio_bus_saved(saved, slot)); slot++)
		count += state->device_id == type->device_id;
	return count;
}

/* Of a type's saved devices: all, those that an option can rebind, and those that lack one. */
struct census {
	unsigned int all, bindable, needy;
};

static struct census take_census(struct saved_state *saved, const struct virtio_type *type)
{
	const struct virtio_state *state;
	struct census census = { 0 };
	struct error ignored;

	for (unsigned int slot = 0; (state = virtio_bus_saved(saved, slot)); slot++) {
		if (state->device_id != type->device_id)
			continue;
		census.all++;
		if (type == &block_type && disk_is_embedded(saved, slot))
			continue;
		census.bindable++;
		if (type == &block_type ||
		    (type == &net_type && *(net_saved_tap(saved, slot, &ignored) ?: "")))
			census.needy = census.bindable;
	}
	return census;
}

unsigned int virtio_bus_count_taps(struct saved_state *saved)
{
	return take_census(saved, &net_type).needy;
}

int virtio_bus_check_bindings(const struct device_options *options, struct saved_state *saved,
			      struct error *err)
{
	const struct {
		const char *option;
		const struct virtio_type *type;
		unsigned int given, limit;
	} kinds[] = {
		{ "--disk", &block_type, options->disk_count, MAX_DISKS },
		{ "--net", &net_type, options->net_count, MAX_NETS },
		{ "--vsock", &vsock_type, !!options->vsock_path, 1 },
	};

	for (size_t i = 0; i < ARRAY_SIZE(kinds); i++) {
		struct census census = take_census(saved, kinds[i].type);
		unsigned int count = census.bindable, given = kinds[i].given;

		if (census.all > kinds[i].limit)
			return fail_state(err, "virtio");
		if (options->complete && kinds[i].type != &vsock_type &&
		    (given < census.needy || given > count))
			return fail(err, EINVAL,
				    "the saved guest has %u %s device%s; give the domain as many",
				    count, kinds[i].type->name, count == 1 ? "" : "s");
		if (given > count)
			return fail(
				err, EINVAL,
				"the snapshot's guest has %u %s device%s%s, and a restore cannot add one; leave out %s, or give it to 'thaw run' too",
				count, kinds[i].type->name, count == 1 ? "" : "s",
				count < census.all ? " outside the snapshot" : "", kinds[i].option);
	}
	return 0;
}

static int add(struct machine *machine, const struct virtio_type *type,
	       const struct virtio_state *state, struct virtio_origin origin, struct error *err)
{
	struct virtio *virtio;

	while (virtio_find(machine, type, origin.number))
		origin.number++;
	virtio = virtio_open(type, machine, state, &origin, err);
	if (!virtio)
		return -1;
	machine->devices->virtio[machine->devices->virtio_count++] = virtio;
	return 0;
}

static int open_saved(struct machine *machine, struct virtio_origin origin, struct error *err)
{
	const struct virtio_state *state;

	if (virtio_bus_check_bindings(origin.options, origin.saved, err))
		return -1;
	while ((state = virtio_bus_saved(origin.saved, machine->devices->virtio_count))) {
		size_t i = 0;

		while (i < ARRAY_SIZE(types) && types[i]->device_id != state->device_id)
			i++;
		if (i == ARRAY_SIZE(types))
			return fail(
				err, ENOTSUP,
				"the snapshot has a virtio device of type %u, which this thaw does not know; use a newer thaw",
				state->device_id);
		if (add(machine, types[i], state, origin, err))
			return -1;
	}
	return 0;
}

int virtio_bus_open(struct machine *machine, struct virtio_origin origin, struct error *err)
{
	if (origin.saved)
		return open_saved(machine, origin, err);
	for (size_t i = 0; i < ARRAY_SIZE(types); i++) {
		for (unsigned int n = count_wanted(origin.options, types[i]); n; n--) {
			if (add(machine, types[i], NULL, origin, err))
				return -1;
		}
	}
	return 0;
}

int virtio_bus_start(struct machine *machine, struct error *err)
{
	for_each_virtio(virtio, machine) {
		if (virtio_start(virtio, err))
			return -1;
	}
	return 0;
}

void virtio_bus_kick(struct machine *machine)
{
	for_each_virtio(virtio, machine)
		virtio_kick(virtio);
}

int virtio_bus_before_save(struct machine *machine, const struct progress *progress,
			   struct error *err)
{
	for_each_virtio(virtio, machine) {
		if (virtio->type->before_save && virtio->type->before_save(virtio, progress, err))
			return -1;
	}
	return 0;
}

void virtio_bus_after_save(struct machine *machine)
{
	for_each_virtio(virtio, machine) {
		pthread_mutex_lock(&virtio->lock);
		if (virtio->type->after_save)
			virtio->type->after_save(virtio);
		pthread_mutex_unlock(&virtio->lock);
		virtio_kick(virtio);
	}
}

int virtio_bus_save(struct machine *machine, enum save_kind kind, struct snapshot_spec *spec,
		    struct error *err)
{
	int result = 0;

	for_each_virtio(virtio, machine) {
		pthread_mutex_lock(&virtio->lock);
		result = state_put(&spec->machine, "virtio", virtio->slot, &virtio->state,
				   sizeof(virtio->state), err);
		if (!result && virtio->type->save)
			result = virtio->type->save(virtio, kind, spec, err);
		pthread_mutex_unlock(&virtio->lock);
		if (result)
			break;
	}
	return result;
}

/* Each has its turn, and the first failure is the one that counts. */
int virtio_bus_finish(struct machine *machine, int timeout_ms, struct error *err)
{
	struct error later;
	int result = 0;

	for_each_virtio(virtio, machine) {
		pthread_mutex_lock(&virtio->lock);
		virtio->last_turn = true;
		if (virtio->type->finish &&
		    virtio->type->finish(virtio, timeout_ms, result ? &later : err))
			result = -1;
		pthread_mutex_unlock(&virtio->lock);
	}
	return result;
}

void virtio_bus_close(struct machine *machine)
{
	while (machine->devices->virtio_count)
		virtio_close(machine->devices->virtio[--machine->devices->virtio_count]);
}

static void bus_mmio(struct machine *machine, uint64_t offset, void *data, size_t size_bytes,
		     bool write)
{
	if (offset / PAGE_BYTES < machine->devices->virtio_count)
		virtio_mmio(machine->devices->virtio[offset / PAGE_BYTES], offset % PAGE_BYTES,
			    data, size_bytes, write);
}

static void bus_describe(struct aml *aml, const struct device_options *options)
{
	unsigned int count = 0;

	for (size_t i = 0; i < ARRAY_SIZE(types); i++)
		count += count_wanted(options, types[i]);
	for (unsigned int slot = 0; slot < count; slot++) {
		char name[] = { 'V', 'I', 'O', (char)('A' + slot) };
		uint8_t *device = aml_begin_device(aml, name, "LNRO0005");

		aml_name_integer(aml, "_UID", slot);
		aml_mmio_resources(aml, GPA_VIRTIO + slot * PAGE_BYTES, PAGE_BYTES,
				   IRQ_VIRTIO + slot);
		aml_end(aml, device);
	}
}

static void bus_reset(struct machine *machine)
{
	uint32_t status = 0;

	for_each_virtio(virtio, machine)
		virtio_mmio(virtio, VIRTIO_MMIO_STATUS, &status, sizeof(status), true);
}

/* The kick is for what the guest had asked for before its snapshot. */
static int bus_rewind(struct machine *machine, struct error *err)
{
	for_each_virtio(virtio, machine) {
		int result;

		pthread_mutex_lock(&virtio->lock);
		virtio_change_interrupts(virtio, 0, UINT32_MAX);
		virtio->state = virtio->opened;
		result = virtio->type->rewind ? virtio->type->rewind(virtio, err) : 0;
		pthread_mutex_unlock(&virtio->lock);
		if (result)
			return -1;
		virtio_kick(virtio);
	}
	return 0;
}

static bool is_like(const struct virtio *virtio, const struct virtio_state *state)
{
	return state && state->device_id == virtio->type->device_id &&
	       !(state->offered_features & ~(virtio->type->features | FEATURE(VIRTIO_F_VERSION_1)));
}

int virtio_bus_aim(struct machine *machine, struct saved_state *saved, struct snapshot *snapshot,
		   struct error *err)
{
	bool is_alike = !virtio_bus_saved(saved, machine->devices->virtio_count);

	for_each_virtio(virtio, machine)
		is_alike &= is_like(virtio, virtio_bus_saved(saved, virtio->slot));
	if (!is_alike)
		return fail(err, EINVAL,
			    "%s is of a guest with other devices; use 'thaw restore' for it",
			    snapshot->bytes->name);
	for_each_virtio(virtio, machine) {
		int result;

		pthread_mutex_lock(&virtio->lock);
		result = virtio->type->aim ? virtio->type->aim(virtio, saved, snapshot, err) : 0;
		pthread_mutex_unlock(&virtio->lock);
		if (result)
			return -1;
	}
	return 0;
}

void virtio_bus_arrive(struct machine *machine, struct saved_state *saved)
{
	for_each_virtio(virtio, machine) {
		pthread_mutex_lock(&virtio->lock);
		virtio->state = *virtio_bus_saved(saved, virtio->slot);
		virtio->state.interrupts = 0; /* until it is loaded */
		if (virtio->type->arrive)
			virtio->type->arrive(virtio, saved);
		pthread_mutex_unlock(&virtio->lock);
		virtio_kick(virtio);
	}
}

static int bus_load(struct machine *machine, struct saved_state *saved, struct error *err)
{
	for_each_virtio(virtio, machine)
		virtio_change_interrupts(virtio, virtio_bus_saved(saved, virtio->slot)->interrupts,
					 0);
	return 0;
}

const struct device virtio_bus_device = {
	.gpa = GPA_VIRTIO,
	.mmio_bytes = VIRTIO_SLOTS * PAGE_BYTES,
	.mmio = bus_mmio,
	.describe = bus_describe,
	.reset = bus_reset,
	.rewind = bus_rewind,
	.load = bus_load,
};
