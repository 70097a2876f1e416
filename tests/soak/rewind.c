/*
 * Usage: rewind GUEST ROUNDS [SEED [TEST]]
 *
 * For each kind of memory, and for that many rounds: has the tiny guest and its devices do random
 * work, rewinds it, and compares all its RAM and all its state with those of a fresh restore.
 */
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "restore/share/fill.h"
#include "restore/share/folder.h"
#include "tests/soak/work.h"
#include "vmm/core/save.h"
#include "vmm/devices/virtio/bus.h"
#include "vmm/devices/vmgenid.h"
#include "vmm/machine/prefault.h"
#include "vmm/machine/x86/msr.h"

#define RAM_PAGES  (WORK_RAM_BYTES / PAGE_BYTES)
#define KEEP_PAGES 64 /* few, so that pages come and go */
#define FRAME_MASK ((UINT64_C(1) << 55) - 1)

struct variant {
	unsigned int vcpu_count;
	struct strategy strategy;
	enum tracking tracking;
	bool has_bad_page;
	bool has_huge_blocks; /* its hot set writes to all of its data, and to some zeros */
};

/* All of a machine but its RAM. */
struct state {
	struct buffer records;
	uint8_t disk[WORK_DISK_BYTES]; /* what has been written to it */
	uint64_t tsc, clock_ns;	       /* these two run on, so they are zero in the records */
};

struct reference {
	struct vm vm;
	struct state state;
	uint64_t frames[RAM_PAGES];
};

static char guest[PATH_MAX];
static uint64_t rounds, seed = 1;

static uint64_t keep_pages(const struct variant *variant)
{
	return KEEP_PAGES + (variant->has_huge_blocks ? HUGE_PAGE_PAGES : 0);
}

static void open_vm(struct vm *vm, const struct variant *variant)
{
	static const struct vm_ops ops;
	struct vm_config config = { .no_seccomp = true,
				    .tracking = variant->tracking,
				    .rewinds = true,
				    .keep_bytes = keep_pages(variant) * PAGE_BYTES };
	struct vm_serial serial;

	ok(vm_serial_open(&serial, "/dev/null", &test_err));
	vm_init(vm, &ops, &config, &serial);
}

static void set_going(struct machine *machine)
{
	ok(virtio_bus_start(machine, &test_err));
	machine_move(machine, MACHINE_LIVE);
}

static void make_hot_set(struct hot_set *hot)
{
	*hot = hot_set_of_range(WORK_DATA_PAGE, WORK_DATA_PAGE + 3 * HUGE_PAGE_PAGES, RAM_PAGES);
	for (size_t i = 0; i < hot->batch_count; i++)
		hot->batches[i].written = hot->batches[i].touched;
}

static void make_snapshot(const struct variant *variant)
{
	struct device_options devices = {
		.disks = { { "disk", strlen("disk"), .mode = DISK_COPY_ON_WRITE } }, .disk_count = 1
	};
	struct boot_config config = { guest, .vcpu_count = variant->vcpu_count,
				      .devices = &devices };
	struct output *output = output_create("a.thaw", &test_err);
	struct image *disk = image_create(WORK_DISK_BYTES / PAGE_BYTES, 0);
	struct work work = { .seed = seed, .vsock_fd = -1 };
	struct vm vm;
	struct save save = { 0 };

	must(output);
	write_file("disk", disk->bytes, WORK_DISK_BYTES);
	image_free(disk);
	open_vm(&vm, variant);
	ok(vm_boot(&vm, &config, WORK_RAM_BYTES, false, &test_err));
	set_going(work.machine = vm.machine);
	work_prepare(&work);
	if (variant->has_bad_page)
		page_set_add_range(&vm.ram.bad, WORK_BAD_PAGE, WORK_BAD_PAGE + 1);
	if (variant->has_huge_blocks)
		make_hot_set(&vm.ram.hot);
	ok(save_start(&save, &vm, output, &(struct save_request){ .path = "a.thaw" }, &test_err));
	while (!save.operation.is_over)
		poll(NULL, 0, 1);
	operation_update(&vm.slot);
	test_err = save.operation.error;
	ok(save.operation.status);
	vm_close(&vm);
}

static void fill_cache(void)
{
	struct snapshot *snapshot = open_snapshot("a.thaw");
	struct fill_totals totals;

	ok(share_fill(&snapshot->pages, NULL, &totals, &test_err));
	snapshot_close(snapshot);
}

static void take_clocks(struct state *state, unsigned int vcpu_count)
{
	struct kvm_clock_data *clock;
	struct saved_state saved;

	ok(state_parse(&saved, &state->records, &test_err));
	state->tsc = msrs_saved_tsc(&saved);
	must(clock = state_get(&saved, "clock", 0, sizeof(*clock), &test_err));
	state->clock_ns = clock->clock;
	clock->clock = 0;
	for (unsigned int i = 0; i < vcpu_count; i++) {
		size_t count;
		struct kvm_msr_entry *entries = state_get_array(&saved, "msrs", i, sizeof(*entries),
								SIZE_MAX, &count, &test_err);

		must(entries);
		while (count--)
			entries[count].data *= entries[count].index != MSR_TSC;
	}
}

static void take_state(struct machine *machine, struct state *state)
{
	struct snapshot_spec spec = { 0 };
	struct page_reader *reader;
	struct window_pages pages;

	ok(machine_store(machine, SAVE_STILL, &spec, &test_err));
	assert_int_equal(spec.annex_count, 1);
	must(reader = page_reader_open(spec.annexes[0].pages, &test_err));
	for (uint64_t window = 0; window < WORK_DISK_BYTES / WINDOW_BYTES; window++) {
		ok(page_reader_read(reader, window, WHOLE_WINDOW, &pages, &test_err));
		window_pages_copy(&pages, WHOLE_WINDOW, state->disk + window * WINDOW_BYTES);
	}
	page_reader_close(reader);
	virtio_bus_after_save(machine);
	buffer_free(&state->records);
	state->records = spec.machine;
	take_clocks(state, machine->model.vcpu_count);
}

/* Each is 0 for a page that is not mapped, and for all of them unless we are root. */
static void read_frames(const struct ram *ram, uint64_t frames[RAM_PAGES])
{
	ssize_t size_bytes = RAM_PAGES * sizeof(*frames);
	int fd = open("/proc/self/pagemap", O_RDONLY);

	must(pread(fd, frames, size_bytes,
		   (uintptr_t)ram->memory.host / PAGE_BYTES * sizeof(*frames)) == size_bytes);
	close(fd);
	for (size_t i = 0; i < RAM_PAGES; i++)
		frames[i] = frames[i] >> 63 ? frames[i] & FRAME_MASK : 0;
}

static bool is_readable(struct ram *ram, uint64_t page)
{
	return dma_read(ram, page * PAGE_BYTES, &(uint8_t){ 0 }, 1);
}

/* Returns the first page that differs, or RAM_PAGES. One frame that both map cannot. */
static uint64_t find_difference(struct ram *ram, struct reference *fresh)
{
	static uint64_t frames[RAM_PAGES];

	read_frames(ram, frames);
	for (uint64_t page = 0; page < RAM_PAGES; page++) {
		uint64_t offset = page * PAGE_BYTES;

		if (frames[page] && frames[page] == fresh->frames[page])
			continue;
		if (page_set_has(&fresh->vm.ram.bad, page) ?
			    is_readable(ram, page) :
			    memcmp(ram->memory.host + offset, fresh->vm.ram.memory.host + offset,
				   PAGE_BYTES) != 0)
			return page;
	}
	return RAM_PAGES;
}

static void take_reference(struct reference *fresh, const struct variant *variant)
{
	open_vm(&fresh->vm, variant);
	ok(vm_restore(&fresh->vm, "a.thaw", variant->strategy, &test_err));
	ok(vm_prepare_rewind(&fresh->vm, &test_err)); /* so that both map zeros alike */
	take_state(fresh->vm.machine, &fresh->state);
	for (uint64_t page = 0; page < RAM_PAGES; page++)
		assert_int_equal(is_readable(&fresh->vm.ram, page),
				 page != WORK_BAD_PAGE || !variant->has_bad_page);
	read_frames(&fresh->vm.ram, fresh->frames);
}

static void compare_records(const struct buffer *records, const struct buffer *fresh)
{
	struct saved_state saved;
	size_t at = 0, i = 0;

	assert_int_equal(records->size_bytes, fresh->size_bytes);
	if (!memcmp(records->data, fresh->data, fresh->size_bytes))
		return;
	while (records->data[at] == fresh->data[at])
		at++;
	ok(state_parse(&saved, fresh, &test_err));
	while (i + 1 < saved.count && (uint8_t *)saved.records[i + 1] <= fresh->data + at)
		i++;
	/* A record starts with its name. */
	fail_msg("byte %td of the record '%s' is %#x, and not %#x",
		 fresh->data + at - (uint8_t *)saved.records[i], (const char *)saved.records[i],
		 records->data[at], fresh->data[at]);
}

/* The clocks have run for no longer than since the rewind began. */
static void compare_clocks(struct vm *vm, const struct state *state, uint64_t since_ns)
{
	struct saved_state *saved = &vm->rewind_point->state;
	const struct kvm_clock_data *clock =
		state_get(saved, "clock", 0, sizeof(*clock), &test_err);
	uint64_t gone_ms = howmany(monotonic_ns() - since_ns, NS_PER_MS) + 1;

	must(clock);
	assert_in_range(state->tsc - msrs_saved_tsc(saved), 0,
			gone_ms * vm->machine->model.tsc_khz);
	assert_in_range(state->clock_ns - clock->clock, 0, gone_ms * NS_PER_MS);
}

static void rewind_and_compare(struct vm *vm, struct reference *fresh, struct rewind_totals *sum)
{
	static struct state state;
	struct vmgenid *vmgenid = vm->machine->devices->vmgenid;
	uint64_t start_ns = monotonic_ns(), page;
	uint8_t id[sizeof(vmgenid->id)];
	struct rewind_result result;

	memcpy(id, vmgenid->id, sizeof(id));
	ok(vm_rewind(vm, &result, &test_err));
	assert_memory_not_equal(id, vmgenid->id, sizeof(id));
	take_state(vm->machine, &state);
	compare_clocks(vm, &state, start_ns);
	compare_records(&state.records, &fresh->state.records);
	assert_true(!memcmp(state.disk, fresh->state.disk, sizeof(state.disk)));
	page = find_difference(&vm->ram, fresh);
	if (page < RAM_PAGES)
		fail_msg("page %#" PRIx64 " is not as a fresh restore has it", page);
	assert_in_range(result.pages.kept_pages, 0, vm->config.keep_bytes / PAGE_BYTES);
	sum->copied_pages += result.pages.copied_pages;
	sum->dropped_pages += result.pages.dropped_pages;
}

/* As a save does, which protects the pages again. A live one changes how they are tracked. */
static void take_changes(struct machine *machine, bool live)
{
	struct page_set taken;

	ok(page_set_init(&taken, RAM_PAGES, &test_err));
	machine_wait_parked(machine);
	ok(ram_take_changes(machine->ram, machine->vm_fd, &taken, live, &test_err));
	page_set_free(&taken);
}

/* As a pool does for an idle guest, though here the blocks have been written and freed in part. */
static void copy_blocks_again(struct machine *machine)
{
	machine_wait_parked(machine);
	ok(prefault_for_writing(&machine->vcpus[0], &machine->ram->hot, &test_err));
	must(lazy_memory_owns_block(&machine->ram->memory, page_window(WORK_DATA_PAGE)));
}

/* The socket stays open until the device's thread has woken from its poll(). */
static void check_reset(struct work *work)
{
	if (work->vsock_fd < 0)
		return;
	assert_true(!recv(work->vsock_fd, &(char){ 0 }, 1, 0) || errno == ECONNRESET);
	close(work->vsock_fd);
	work->vsock_fd = -1;
}

static uint64_t anonymous_bytes(const struct vm *vm, const char *which)
{
	json_object *stats = stats_of_machine(vm->machine, &vm->timeline);
	uint64_t size_bytes = json_get_count(stats, which);

	json_object_put(stats);
	return size_bytes;
}

static bool is_in_ram(const struct vm *vm, uintptr_t address)
{
	return address - (uintptr_t)vm->ram.memory.host < vm->ram.memory.size_bytes;
}

/* khugepaged fills the gaps of the heap whenever it wakes, which would look like a leak. */
static void keep_small_pages(const struct vm *vm)
{
	FILE *maps = fopen("/proc/self/maps", "re");
	size_t capacity = 0;
	char *line = NULL, *dash;

	must(maps);
	while (getline(&line, &capacity, maps) > 0) {
		uintptr_t start = strtoull(line, &dash, 16);

		if (!is_in_ram(vm, start) && !strchr(line, '/'))
			syscall(SYS_madvise, start, strtoull(dash + 1, NULL, 16) - start,
				MADV_NOHUGEPAGE);
	}
	free(line);
	fclose(maps);
}

static void run_rounds(struct vm *vm, struct reference *fresh, struct work *work)
{
	struct machine *machine = vm->machine;
	uint64_t overhead_bytes = 0;
	unsigned int descriptors = 0;
	struct rewind_totals sum = { 0 };

	set_going(machine);
	for (uint64_t round = 0; round < rounds; round++) {
		limit_time(180); /* a fault that nobody serves would wait for ever */
		work_at_random(work);
		machine_hold(machine, HOLD_PAUSE);
		if (tracker_way(&vm->ram.tracker) && round % 32 == 7)
			take_changes(machine, round > rounds / 2);
		if (vm->ram.hot.batch_count && round % 4 == 1)
			copy_blocks_again(machine);
		if (!round) {
			machine_wait_parked(machine);
			assert_in_range(find_difference(&vm->ram, fresh), 0, RAM_PAGES - 1);
		}
		rewind_and_compare(vm, fresh, &sum);
		check_reset(work);
		if (round == rounds / 4) {
			keep_small_pages(vm);
			descriptors = count_entries("/proc/self/fd");
			overhead_bytes = anonymous_bytes(vm, "overhead_bytes");
		}
		machine_release(machine, HOLD_PAUSE);
	}
	/* The file for the disk's writes is made by the first of them. */
	assert_in_range(count_entries("/proc/self/fd"), 0, descriptors + 1);
	assert_in_range(anonymous_bytes(vm, "overhead_bytes"), 0, overhead_bytes + MIB);
	assert_in_range(anonymous_bytes(vm, "guest_resident_bytes"), 0, 8 * MIB);
	assert_true(sum.copied_pages && sum.dropped_pages);
	print_message("%" PRIu64 " rounds: %" PRIu64 " pages copied, %" PRIu64
		      " dropped; %u asynchronous faults, %u machine checks\n",
		      rounds, sum.copied_pages, sum.dropped_pages, work->async_faults,
		      work->machine_checks);
}

static void test_variant(void **state)
{
	const struct variant *variant = *state;
	struct reference *fresh = allocate(sizeof(*fresh), &test_err);
	struct work work = { .seed = ++seed,
			     .has_bad_page = variant->has_bad_page,
			     .vsock_fd = -1 };
	struct vm vm;

	must(fresh);
	make_snapshot(variant);
	if (variant->strategy.finds_cache)
		fill_cache();
	open_vm(&vm, variant);
	ok(vm_restore(&vm, "a.thaw", variant->strategy, &test_err));
	take_reference(fresh, variant); /* second, since it completes any cache */
	assert_int_equal(lazy_memory_owns_block(&vm.ram.memory, page_window(WORK_DATA_PAGE)),
			 variant->has_huge_blocks);
	work.machine = vm.machine;
	run_rounds(&vm, fresh, &work);
	vm_close(&vm);
	vm_close(&fresh->vm);
	buffer_free(&fresh->state.records);
	free(fresh);
}

#define VARIANT(name, ...)                                             \
	{                                                              \
		name, test_variant, .initial_state = &(struct variant) \
		{                                                      \
			__VA_ARGS__                                    \
		}                                                      \
	}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		VARIANT("private_memory", 2, .tracking = TRACKING_UFFD, .has_bad_page = true),
		VARIANT("private_memory_with_kvms_log", 1, .tracking = TRACKING_KVM),
		VARIANT("a_cache_that_is_being_filled", 2, { .kind = MEMORY_SHARED }, TRACKING_UFFD,
			.has_bad_page = true),
		VARIANT("a_filled_cache", 2, { .finds_cache = true }, .tracking = TRACKING_OFF),
		VARIANT("a_filled_cache_and_saves", 1, { .finds_cache = true }, TRACKING_UFFD,
			.has_bad_page = true),
		VARIANT("a_filled_cache_and_huge_blocks", 2, { .finds_cache = true }, TRACKING_UFFD,
			.has_huge_blocks = true),
	};
	char folder[] = "/dev/shm/thaw-soak-XXXXXX";
	int failures;

	if (argc < 3 || !realpath(argv[1], guest) || !parse_number(argv[2], &rounds) ||
	    (argc > 3 && !parse_number(argv[3], &seed))) {
		fputs("Usage: rewind GUEST ROUNDS [SEED [TEST]]\n", stderr);
		return EXIT_FAILURE;
	}
	must(mkdtemp(folder) && !setenv("THAW_SHARE_DIR", folder, true));
	cmocka_set_test_filter(argc > 4 ? argv[4] : "*");
	failures = cmocka_run_group_tests(tests, enter_scratch, leave_scratch);
	share_remove_folder();
	return failures;
}
