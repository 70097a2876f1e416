#include "vmm/core/migration/departure.h"

#include <fcntl.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "snapshot-format/pages/raw.h"
#include "vmm/devices/virtio/bus.h"
#include "vmm/host/report.h"
#include "vmm/machine/saved-machine.h"

#define HOOK_POLL_MS 10

/* Pages that changed before the pre-copy, and since. A guest that stays needs both back. */
struct changes {
	struct page_set before, since;
};

static void set_phase(struct departure *departure, enum departure_phase phase)
{
	departure->phase = phase;
	operation_announce(&departure->operation);
}

static int connect_out(void *context, struct error *err)
{
	struct departure *departure = context;

	return endpoint_connect(&departure->endpoint, departure->stop_fd, err);
}

static void on_link_changed(void *context, const struct error *err)
{
	struct departure *departure = context;

	if (err)
		report("%s; trying again for %u seconds", err->message, departure->outage_limit_s);
	else
		report("the connection is back");
	set_phase(departure, err ? DEPARTURE_INTERRUPTED : DEPARTURE_POSTCOPY);
}

static bool on_progress(void *context, uint64_t done, uint64_t total)
{
	struct departure *departure = context;

	return operation_progress(&departure->operation, done, total);
}

static struct sender *open_sender(struct departure *departure, struct error *err)
{
	struct sender_config config = {
		.connect = connect_out,
		.link_changed = on_link_changed,
		.context = departure,
		.progress = { on_progress, departure },
		.key = endpoint_key(&departure->endpoint),
		.stop_fd = departure->stop_fd,
		.outage_limit_s = departure->outage_limit_s,
		.page_count = departure->operation.machine->ram->memory.size_bytes / PAGE_BYTES,
	};
	struct sender *sender = NULL;
	struct buffer offer = { 0 };

	if (!virtio_bus_before_save(departure->operation.machine, &config.progress, err) &&
	    !machine_store_model(departure->operation.machine, &offer, err))
		sender = sender_open(&config, &offer, err);
	buffer_free(&offer);
	return sender;
}

static int precopy(struct departure *departure, struct sender *sender, struct changes *changes,
		   struct error *err)
{
	struct machine *machine = departure->operation.machine;
	struct page_source *pages;
	int result;

	machine_hold(machine, HOLD_OPERATION);
	machine_wait_parked(machine);
	result = ram_take_changes(machine->ram, machine->vm_fd, &changes->before, false, err);
	machine_release(machine, HOLD_OPERATION);
	set_phase(departure, DEPARTURE_PRECOPY);
	pages = result ? NULL : ram_capture(machine->ram, NULL, CAPTURE_STILL, err);
	result = pages ? sender_precopy(sender, pages, err) : -1;
	page_source_put(pages);
	return result;
}

/* The state goes as a snapshot whose RAM is one page of zeros. Returns its file. */
static int write_state(struct machine *machine, struct error *err)
{
	static const uint8_t page[PAGE_BYTES];
	struct byte_source *bytes = bytes_from_memory(page, sizeof(page), err);
	struct snapshot_spec spec = { .pages = bytes ? raw_open_bytes(bytes, err) : NULL,
				      .salvage = true,
				      .is_transient = true,
				      .compression = COMPRESSION_LZ4 };
	int fd = !spec.pages || machine_store(machine, SAVE_TO_MIGRATE, &spec, err) ?
			 -1 :
			 scratch_file(spec.annex_count, err);
	struct output *output =
		fd < 0 ? NULL :
			 output_from_fd(fcntl(fd, F_DUPFD_CLOEXEC, 0), "the machine's state", err);
	struct snapshot_totals totals;

	if (!output || snapshot_write(output, &spec, &totals, err)) {
		close_if_open(fd);
		fd = -1;
	} else {
		report_damage(&totals);
	}
	output_close(output);
	buffer_free(&spec.machine);
	page_source_put(spec.pages);
	return fd;
}

static int stop_and_send(struct departure *departure, struct sender *sender,
			 struct changes *changes, struct error *err)
{
	struct machine *machine = departure->operation.machine;
	int state_fd = write_state(machine, err), result = -1;
	struct page_source *pages = NULL;

	if (state_fd >= 0 &&
	    (!departure->precopy ||
	     !ram_take_changes(machine->ram, machine->vm_fd, &changes->since, false, err)))
		pages = ram_capture(machine->ram, NULL, CAPTURE_STILL, err);
	if (pages)
		result = sender_stop(sender, pages, departure->precopy ? &changes->since : NULL,
				     state_fd, err);
	page_source_put(pages);
	close_if_open(state_fd);
	if (!result && atomic_exchange(&departure->decided, true))
		return fail(err, ECANCELED, "the migration was cancelled");
	return result;
}

static int switch_over(struct departure *departure, struct sender *sender, struct changes *changes,
		       struct error *err)
{
	struct machine *machine = departure->operation.machine;
	uint64_t start_ns = monotonic_ns();

	machine_hold(machine, HOLD_OPERATION);
	machine_wait_parked(machine);
	if (stop_and_send(departure, sender, changes, err))
		return -1;
	departure->has_handed_over = true;
	machine_move(machine, MACHINE_MOVED);
	sender_hand_over(sender, machine->holds & HOLD_PAUSE);
	departure->downtime_ns = monotonic_ns() - start_ns;
	set_phase(departure, DEPARTURE_POSTCOPY);
	return 0;
}

/* The destination runs no hooks, so a clone must have run them here. */
static int wait_for_hooks(const struct machine *machine, struct error *err)
{
	while (machine->waking & WAKING_HOOKS) {
		if (machine->holds & HOLD_PAUSE || machine->ending)
			return fail(err, EBUSY,
				    "the guest has not finished waking; resume it, and try again");
		poll(NULL, 0, HOOK_POLL_MS);
	}
	return 0;
}

static int migrate(struct departure *departure, struct changes *changes, struct error *err)
{
	struct machine *machine = departure->operation.machine;
	struct sender *sender = wait_for_hooks(machine, err) ? NULL : open_sender(departure, err);
	int result = !sender || (departure->precopy && precopy(departure, sender, changes, err)) ||
				     switch_over(departure, sender, changes, err) ||
				     sender_finish(sender, err) ?
			     -1 :
			     0;

	if (sender)
		memcpy(&departure->counters, sender_counters(sender), sizeof(departure->counters));
	sender_close(sender, result ? err : NULL);
	if (departure->has_handed_over)
		return result;
	tracker_put_back(&machine->ram->tracker, &changes->before);
	tracker_put_back(&machine->ram->tracker, &changes->since);
	virtio_bus_after_save(machine);
	machine_release(machine, HOLD_OPERATION);
	return result;
}

static void add_outcome(struct error *err, const char *outcome)
{
	struct error cause = *err;

	error_set(err, cause.code, "%s. %s", cause.message, outcome);
}

static int run(struct operation *operation, struct error *err)
{
	struct departure *departure = container_of(operation, struct departure, operation);
	uint64_t page_count = operation->machine->ram->memory.size_bytes / PAGE_BYTES;
	uint64_t start_ns = monotonic_ns();
	struct changes changes = { 0 };
	int result;

	set_phase(departure, DEPARTURE_SETUP);
	result = page_set_init(&changes.before, page_count, err);
	if (!result)
		result = page_set_init(&changes.since, page_count, err);
	if (!result)
		result = migrate(departure, &changes, err);
	if (result)
		add_outcome(
			err,
			departure->has_handed_over ?
				"The guest had been handed over. It is lost unless all its memory had reached the destination" :
				"The guest stays at the source");
	page_set_free(&changes.before);
	page_set_free(&changes.since);
	departure->total_ns = monotonic_ns() - start_ns;
	return result;
}

bool departure_cancel(struct departure *departure)
{
	if (!atomic_exchange(&departure->decided, true))
		departure->cancelled = true;
	if (departure->cancelled)
		eventfd_write(departure->stop_fd, 1);
	return departure->cancelled;
}

static void cancel(struct operation *operation)
{
	struct departure *departure = container_of(operation, struct departure, operation);

	departure->decided = true;
	eventfd_write(departure->stop_fd, 1);
}

static void finish(struct operation *operation)
{
	struct departure *departure = container_of(operation, struct departure, operation);

	close(departure->stop_fd);
	if (departure->has_handed_over)
		machine_end(operation->machine,
			    operation->status ? ENDING_FAILURE : ENDING_MIGRATED,
			    operation->status ? &operation->error : NULL);
}

static const struct operation_type departure_type = {
	.name = "migrate",
	.refusal = "the guest is being migrated; try again at its destination",
	.run = run,
	.cancel = cancel,
	.finish = finish,
};

int departure_start(struct departure *departure, struct vm *vm, struct error *err)
{
	if (vm_check(vm, VM_MIGRATE, err))
		return -1;
	if (departure->precopy && tracker_check(&vm->ram.tracker, "a pre-copy", err))
		return -1;
	departure->stop_fd = eventfd(0, EFD_CLOEXEC);
	if (departure->stop_fd < 0)
		return fail_errno(err, "cannot create an eventfd");
	departure->decided = departure->cancelled = false;
	return operation_start(&vm->slot, &departure->operation, &departure_type, vm->machine, err);
}
