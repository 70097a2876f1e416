#include "vmm/libvirt/definition.h"

#include <stdio.h>

#include "snapshot-format/storage/url.h"
#include "vmm/devices/disk/disk.h"
#include "vmm/devices/disk/format.h"
#include "vmm/devices/virtio/bus.h"
#include "vmm/machine/saved-machine.h"

/* The checks are a restore's, since libvirt will hand over whatever file the XML names. */
static int take_disk(struct definition *definition, unsigned int number, struct saved_state *saved,
		     unsigned int slot, struct snapshot *snapshot, struct error *err)
{
	struct disk_options *options = &definition->devices.disks[number];
	struct disk disk = { 0 };
	int result = disk_restore(&disk, options, saved, slot, snapshot, err);

	if (!result) {
		options->path = definition->paths[number];
		options->path_bytes =
			snprintf(definition->paths[number], PATH_MAX, "%s", disk.image.bytes->name);
		options->mode = disk.mode == DISK_WRITABLE ? DISK_WRITABLE : DISK_UNWRITTEN;
	}
	disk_close(&disk);
	return result;
}

static int take_net(struct definition *definition, unsigned int number, struct saved_state *saved,
		    unsigned int slot, struct error *err)
{
	struct net_options *options = &definition->devices.nets[number];
	const char *name = net_saved_tap(saved, slot, err);

	if (!name)
		return -1;
	memcpy(options->mac, virtio_bus_saved(saved, slot)->config, MAC_BYTES);
	if (!options->tap) {
		options->tap = memcpy(definition->taps[number], name, TAP_NAME_BYTES);
		options->tap_bytes = strlen(name);
	}
	return 0;
}

static int take_devices(struct definition *definition, struct saved_state *saved,
			struct snapshot *snapshot, struct error *err)
{
	struct device_options *devices = &definition->devices;
	unsigned int cards = MAX(devices->net_count, virtio_bus_count_taps(saved));
	const struct virtio_state *state;

	if (virtio_bus_check_bindings(devices, saved, err))
		return -1;
	devices->disk_count = devices->net_count = 0;
	devices->without[STANDARD_BALLOON] = !virtio_bus_count_saved(saved, &balloon_type);
	devices->without[STANDARD_RNG] = !virtio_bus_count_saved(saved, &rng_type);
	for (unsigned int slot = 0; (state = virtio_bus_saved(saved, slot)); slot++) {
		if ((state->device_id == VIRTIO_ID_BLOCK && !disk_is_embedded(saved, slot) &&
		     take_disk(definition, devices->disk_count++, saved, slot, snapshot, err)) ||
		    (state->device_id == VIRTIO_ID_NET && devices->net_count < cards &&
		     take_net(definition, devices->net_count++, saved, slot, err)))
			return -1;
	}
	return 0;
}

int definition_check_disks(const struct definition *definition, struct error *err)
{
	for (unsigned int i = 0; i < definition->devices.disk_count; i++) {
		const struct disk_options *disk = &definition->devices.disks[i];
		struct byte_source *image;
		char path[PATH_MAX];
		int result;

		snprintf(path, sizeof(path), "%.*s", (int)disk->path_bytes, disk->path);
		/* One that we cannot open is for libvirt to find, or to complain of. */
		image = disk->raw || url_is_remote(path) ? NULL : bytes_open(path, err);
		result = image ? disk_check_raw(image, disk->mode <= DISK_WRITABLE, err) : 0;
		bytes_close(image);
		if (result)
			return -1;
	}
	return 0;
}

int definition_from_snapshot(struct definition *definition, struct error *err)
{
	struct snapshot *snapshot = snapshot_open(definition->boot.kernel, err);
	struct saved_machine *saved = snapshot ? saved_machine_read(snapshot, err) : NULL;
	int result = saved ? take_devices(definition, &saved->state, snapshot, err) : -1;

	if (!result) {
		definition->from_snapshot = true;
		definition->ram_bytes = snapshot->pages.page_count * PAGE_BYTES;
		definition->boot.vcpu_count = saved->model.vcpu_count;
	}
	saved_machine_free(saved);
	snapshot_close(snapshot);
	return result;
}
