/*
 * A snapshot is opened, and all that a restore reads before it needs KVM is read. One that passes
 * its check is written again, and must have the same pages. reseal.c mends the checksums of the
 * inputs, so each is a file that any command can be tried on.
 */
#include <fcntl.h>

#include "snapshot-format/layout/codec.h"
#include "snapshot-format/read/libvirt-image.h"
#include "snapshot-format/read/survey.h"
#include "snapshot-format/write/pack.h"
#include "tests/fuzz/fuzz.h"
#include "vmm/devices/device.h"
#include "vmm/devices/serial.h"
#include "vmm/devices/virtio/bus.h"
#include "vmm/machine/saved-machine.h"
#include "vmm/machine/x86/features.h"

/* Work grows with the pages that a footer claims, so more than these are only sampled. */
#define MAX_SURVEYED_PAGES (UINT64_C(1) << 16)

/* The input stands beside the fixtures, where a diff finds its parent. */
#define LOCATION "tests/fixtures/1/input"

static uint64_t digest_window(struct page_reader *reader, uint64_t window, uint64_t want)
{
	struct window_pages pages;
	uint64_t sum = 0;

	require(!page_reader_read(reader, window, want, &pages, &fuzz_err));
	require(!(pages.data & pages.bad) && !(pages.damaged & ~pages.bad));
	require(!((pages.data | pages.bad) &
		  ~(want & window_mask(window, 0, reader->source->page_count))));
	window_pages_drop_zeros(&pages);
	for_each_bit(i, pages.data)
		sum = checksum_of(sum, i, checksum(pages.bytes[i], PAGE_BYTES));
	return checksum_of(sum, window, pages.bad);
}

static uint64_t digest(struct snapshot *snapshot)
{
	struct page_reader *reader = page_reader_open(&snapshot->pages, &fuzz_err);
	uint64_t windows = window_count(snapshot->pages.page_count), sum = 0;

	require(reader);
	for (uint64_t window = 0; window < windows;
	     window += 1 + windows / window_count(MAX_SURVEYED_PAGES))
		sum += digest_window(reader, window, UINT64_C(0x5555555555555555)) +
		       digest_window(reader, window, WHOLE_WINDOW);
	sum += digest_window(reader, windows - 1, WHOLE_WINDOW);
	page_reader_close(reader);
	return sum;
}

static void write_again(struct snapshot *snapshot, uint64_t sum)
{
	struct snapshot_spec spec = { .pages = &snapshot->pages, .salvage = true };
	const char *path = file_with("", 0);
	struct output *output = output_from_fd(open(path, O_WRONLY), path, &fuzz_err);
	struct snapshot_totals totals;
	bool small = true;

	if (!refused(pack_prepare(&spec, snapshot, NULL, NULL, 0, &fuzz_err))) {
		for (unsigned int i = 0; i < spec.annex_count; i++)
			small &= spec.annexes[i].pages->page_count <= MAX_SURVEYED_PAGES;
		if (small) {
			require(!snapshot_write(output, &spec, &totals, &fuzz_err));
			require(snapshot = snapshot_open(path, &fuzz_err));
			require(digest(snapshot) == sum);
			snapshot_close(snapshot);
		}
	}
	output_close(output);
	pack_free(&spec);
}

/* There is no VM. A disk is always ours, so no path that the input names is opened. */
static void open_devices(struct snapshot *snapshot, struct saved_machine *saved)
{
	struct ram ram = { .memory.size_bytes = snapshot->pages.page_count * PAGE_BYTES };
	struct devices devices = { 0 };
	struct machine machine = { .ram = &ram,
				   .devices = &devices,
				   .vm_fd = -1,
				   .event_fd = -1,
				   .lock = PTHREAD_MUTEX_INITIALIZER };
	struct device_options options = { 0 };

	for (size_t i = 0; i < MAX_DISKS; i++)
		options.disks[i] = scratch_disk(MIB);
	devices.serial = serial_create(&fuzz_err);
	if (refused(!devices.serial))
		return;
	if (!refused(virtio_bus_open(&machine,
				     (struct virtio_origin){ &options, .saved = &saved->state,
							     .snapshot = snapshot },
				     &fuzz_err)))
		refused(serial_device.load(&machine, &saved->state, &fuzz_err));
	virtio_bus_close(&machine);
	free(devices.serial);
}

static void read_machine(struct snapshot *snapshot)
{
	struct saved_machine *saved = saved_machine_read(snapshot, &fuzz_err);

	if (refused(!saved))
		return;
	refused(cpuid_check_features(&saved->cpuid,
				     &(struct cpuid){ 1, .entries[0] = saved->cpuid.entries[0] },
				     &fuzz_err));
	if (!virtio_bus_count_saved(&saved->state, &net_type))
		open_devices(snapshot, saved);
	refused(state_check_all_used(&saved->state, &fuzz_err));
	saved_machine_free(saved);
}

static void read_all(struct snapshot *snapshot)
{
	uint64_t sum = digest(snapshot);
	struct survey survey;
	struct hot_set hot;

	if (!refused(snapshot_read_hot_set(snapshot, &hot, &fuzz_err)))
		hot_set_free(&hot);
	read_machine(snapshot);
	for (unsigned int i = 0; i <= snapshot->annex_count; i++) {
		struct snapshot *annex = snapshot_open_annex(snapshot, i, &fuzz_err);

		if (!refused(!annex))
			digest(annex);
		snapshot_close(annex);
	}
	if (snapshot->pages.page_count > MAX_SURVEYED_PAGES)
		return;
	require(!survey_everything(snapshot, NULL, &survey, &fuzz_err));
	if (!survey.damaged.page_count)
		write_again(snapshot, sum);
	survey_free(&survey);
}

/* A parent is followed only within the folder, and never to a URL. */
static bool parent_is_near(struct snapshot *snapshot)
{
	struct buffer link = { 0 };
	bool near = true;

	refused(snapshot_read_chunk(snapshot, &snapshot->sections[SECTION_PARENT], MIB, &link,
				    &fuzz_err));
	for (size_t i = SNAPSHOT_ID_BYTES; i < link.size_bytes; i++)
		near &= link.data[i] != '/';
	buffer_free(&link);
	return near;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size_bytes)
{
	struct byte_source *bytes = bytes_from_memory(data, size_bytes, &fuzz_err);
	struct snapshot *snapshot;

	bytes->location = LOCATION;
	bytes = libvirt_image_unwrap(bytes, &fuzz_err);
	if (refused(!bytes))
		return 0;
	snapshot = snapshot_open_layer(bytes_share(bytes), NULL, &fuzz_err);
	if (!refused(!snapshot) && snapshot->footer.required_features & FEATURE_PARENT &&
	    parent_is_near(snapshot)) {
		snapshot_close(snapshot);
		snapshot = snapshot_open_bytes(bytes_share(bytes), NULL, &fuzz_err);
		refused(!snapshot);
	}
	if (snapshot)
		read_all(snapshot);
	if (snapshot && !refused(snapshot_pin_to_own(snapshot, &fuzz_err)) && snapshot->pages.pin)
		read_all(snapshot);
	snapshot_close(snapshot);
	bytes_close(bytes);
	return 0;
}
