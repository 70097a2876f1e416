#include "vmm/cli/needs.h"

#include <stdio.h>

#include "vmm/devices/disk/disk.h"
#include "vmm/devices/virtio/bus.h"
#include "vmm/host/report.h"
#include "vmm/machine/x86/features.h"
#include "vmm/machine/x86/levels.h"

#define LABEL_COLUMNS 9
#define LINE_COLUMNS  100

static void append_text(void *array, const char *text)
{
	json_object_array_add(array, json_object_new_string(text));
}

static int add_disk(json_object *disks, struct saved_state *saved, unsigned int slot,
		    struct error *err)
{
	static const char *const modes[] = {
		[DISK_WRITABLE] = "rw", [DISK_READ_ONLY] = "ro", [DISK_COPY_ON_WRITE] = "cow"
	};
	const struct disk_record *record = disk_saved(saved, slot, err);
	json_object *disk;

	if (!record)
		return -1;
	disk = json_append_object(disks);
	json_add_text(disk, "path", record->path);
	json_add_count(disk, "size_bytes", record->size_bytes);
	json_add_text(disk, "mode", modes[record->mode]);
	json_add_flag(disk, "embedded", disk_is_embedded(saved, slot));
	json_add_flag(disk, "writes_in_snapshot", record->annex != NO_ANNEX);
	return 0;
}

static int add_net(json_object *nets, struct saved_state *saved, unsigned int slot,
		   struct error *err)
{
	const uint8_t *mac = virtio_bus_saved(saved, slot)->config;
	const char *tap = net_saved_tap(saved, slot, err);
	char text[3 * MAC_BYTES];
	json_object *net;

	if (!tap)
		return -1;
	snprintf(text, sizeof(text), "%02x:%02x:%02x:%02x:%02x:%02x", mac[0], mac[1], mac[2],
		 mac[3], mac[4], mac[5]);
	net = json_append_object(nets);
	json_add_text(net, "tap", tap);
	json_add_text(net, "mac", text);
	return 0;
}

int needs_describe(json_object *machine, struct saved_machine *saved, struct error *err)
{
	static const struct virtio_type *const others[] = { &vsock_type, &rng_type, &balloon_type };
	json_object *cpu = json_add_object(machine, "cpu");
	json_object *disks = json_add_array(machine, "disks"),
		    *nets = json_add_array(machine, "nets");
	json_object *devices = json_add_array(machine, "devices");
	const struct virtio_state *state;
	char vendor[CPUID_VENDOR_BYTES];

	json_add_text(cpu, "vendor", cpuid_vendor(&saved->cpuid, vendor));
	json_add_text(cpu, "level", cpu_level_names[cpuid_level(&saved->cpuid)]);
	features_list(cpuid_features(&saved->cpuid), append_text, json_add_array(cpu, "features"));
	for (unsigned int slot = 0; (state = virtio_bus_saved(&saved->state, slot)); slot++) {
		if ((state->device_id == VIRTIO_ID_BLOCK &&
		     add_disk(disks, &saved->state, slot, err)) ||
		    (state->device_id == VIRTIO_ID_NET && add_net(nets, &saved->state, slot, err)))
			return -1;
	}
	for (size_t i = 0; i < ARRAY_SIZE(others); i++) {
		if (virtio_bus_count_saved(&saved->state, others[i]))
			append_text(devices, others[i]->name);
	}
	return 0;
}

/* Goes on from a column, and wraps. */
static void print_words(json_object *array, size_t column)
{
	for (size_t i = 0; i < json_object_array_length(array); i++) {
		const char *word = json_object_get_string(json_object_array_get_idx(array, i));

		column += 1 + strlen(word);
		if (column > LINE_COLUMNS) {
			printf("\n%*s", LABEL_COLUMNS - 1, "");
			column = LABEL_COLUMNS + strlen(word);
		}
		printf(" %s", word);
	}
	putchar('\n');
}

void needs_print(json_object *machine)
{
	json_object *disks = json_object_object_get(machine, "disks");
	json_object *nets = json_object_object_get(machine, "nets");
	json_object *devices = json_object_object_get(machine, "devices");
	json_object *cpu = json_object_object_get(machine, "cpu");

	for (size_t i = 0; i < json_object_array_length(disks); i++) {
		json_object *disk = json_object_array_get_idx(disks, i);
		bool written =
			json_object_get_boolean(json_object_object_get(disk, "writes_in_snapshot"));
		bool embedded = json_object_get_boolean(json_object_object_get(disk, "embedded"));

		printf("disk     %s,%s of %s%s\n",
		       embedded ? "embedded" : json_get_text(disk, "path"),
		       json_get_text(disk, "mode"),
		       format_size(json_get_count(disk, "size_bytes")).text,
		       written ? "; the guest's writes are in the snapshot" : "");
	}
	for (size_t i = 0; i < json_object_array_length(nets); i++) {
		json_object *net = json_object_array_get_idx(nets, i);
		const char *tap = json_get_text(net, "tap");

		printf("net      %s,mac=%s\n", *tap ? tap : "none", json_get_text(net, "mac"));
	}
	if (json_object_array_length(devices))
		print_words(devices, printf("devices "));
	if (strcmp(json_get_text(cpu, "level"), cpu_level_names[CPU_HOST]) != 0)
		printf("CPU      %s, of %s or higher\n", json_get_text(cpu, "vendor"),
		       json_get_text(cpu, "level"));
	else
		print_words(json_object_object_get(cpu, "features"),
			    printf("CPU      %s, with", json_get_text(cpu, "vendor")));
}
