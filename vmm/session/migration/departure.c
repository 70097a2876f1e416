#include "vmm/session/migration/departure.h"

#include <fcntl.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "snapshot-format/pages/raw.h"
#include "vmm/devices/virtio/bus.h"
#include "vmm/host/report.h"
#include "vmm/session/save.h"

#define HOOK_POLL_MS 10

/* Pages that changed before the pre-copy, and since. A guest that stays needs both back. */
struct changes {
	struct page_set before, since;
};

static void set_phase(struct departure *departure, enum departure_phase phase)
{
	departure->phase = phase;
	machine_notify(departure->machine);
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

	job_progress_set(&departure->job_progress, departure->machine, done, total);
	return !departure->machine->ending;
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
		.page_count = departure->machine->ram->memory.size_bytes / PAGE_BYTES,
	};
	struct sender *sender = NULL;
	struct buffer offer = { 0 };

	if (!virtio_bus_before_save(departure->machine, &config.progress, err) &&
	    !machine_store_model(departure->machine, &offer, err))
		sender = sender_open(&config, &offer, err);
	buffer_free(&offer);
	return sender;
}

static int precopy(struct departure *departure, struct sender *sender, struct changes *changes,
		   struct error *err)
{
	struct machine *machine = departure->machine;
	struct page_source *pages;
	int result;

	machine_hold(machine, HOLD_SAVE);
	machine_wait_parked(machine);
	result = changes_take(machine, &changes->before, false, err);
	machine_release(machine, HOLD_SAVE);
	set_phase(departure, DEPARTURE_PRECOPY);
	pages = result ? NULL : ram_capture(machine->ram, NULL, false, err);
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
	struct machine *machine = departure->machine;
	int state_fd = write_state(machine, err), result = -1;
	struct page_source *pages = NULL;

	if (state_fd >= 0 &&
	    (!departure->precopy || !changes_take(machine, &changes->since, false, err)))
		pages = ram_capture(machine->ram, NULL, false, err);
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
	struct machine *machine = departure->machine;
	uint64_t start_ns = monotonic_ns();

	machine_hold(machine, HOLD_SAVE);
	machine_wait_parked(machine);
	if (stop_and_send(departure, sender, changes, err))
		return -1;
	machine_hold(machine, HOLD_MIGRATED);
	sender_hand_over(sender, machine->holds & HOLD_USER);
	departure->downtime_ns = monotonic_ns() - start_ns;
	set_phase(departure, DEPARTURE_POSTCOPY);
	return 0;
}

/* The destination runs no hooks, so a clone must have run them here. */
static int wait_for_hooks(const struct machine *machine, struct error *err)
{
	while (machine->waking & WAKING_HOOKS) {
		if (machine->holds & (HOLD_USER | HOLD_END))
			return fail(err, EBUSY,
				    "the guest has not finished waking; resume it, and try again");
		poll(NULL, 0, HOOK_POLL_MS);
	}
	return 0;
}

static int migrate(struct departure *departure, struct changes *changes, struct error *err)
{
	struct machine *machine = departure->machine;
	struct sender *sender = wait_for_hooks(machine, err) ? NULL : open_sender(departure, err);
	int result = !sender || (departure->precopy && precopy(departure, sender, changes, err)) ||
				     switch_over(departure, sender, changes, err) ||
				     sender_finish(sender, err) ?
			     -1 :
			     0;

	if (sender)
		memcpy(&departure->counters, sender_counters(sender), sizeof(departure->counters));
	sender_close(sender, result ? err : NULL);
	if (machine->holds & HOLD_MIGRATED)
		return result;
	changes_put_back(machine, &changes->before);
	changes_put_back(machine, &changes->since);
	virtio_bus_after_save(machine);
	machine_release(machine, HOLD_SAVE);
	return result;
}

static void add_outcome(struct error *err, const char *outcome)
{
	struct error cause = *err;

	error_set(err, cause.code, "%s. %s", cause.message, outcome);
}

static void depart(void *argument)
{
	struct departure *departure = argument;
	uint64_t page_count = departure->machine->ram->memory.size_bytes / PAGE_BYTES,
		 start_ns = monotonic_ns();
	struct error *err = &departure->error;
	struct changes changes = { 0 };

	departure->status = page_set_init(&changes.before, page_count, err);
	if (!departure->status)
		departure->status = page_set_init(&changes.since, page_count, err);
	if (!departure->status)
		departure->status = migrate(departure, &changes, err);
	if (departure->status)
		add_outcome(
			err,
			departure->machine->holds & HOLD_MIGRATED ?
				"The guest had been handed over. It is lost unless all its memory had reached the destination" :
				"The guest stays at the source");
	page_set_free(&changes.before);
	page_set_free(&changes.since);
	departure->total_ns = monotonic_ns() - start_ns;
	set_phase(departure, DEPARTURE_OVER);
}

int departure_start(struct departure *departure, struct error *err)
{
	if (machine_check_settled(departure->machine, err) ||
	    (departure->precopy && changes_check(departure->machine, "a pre-copy", err)))
		return -1;
	departure->stop_fd = eventfd(0, EFD_CLOEXEC);
	if (departure->stop_fd < 0)
		return fail_errno(err, "cannot create an eventfd");
	job_progress_reset(&departure->job_progress);
	departure->decided = departure->cancelled = false;
	departure->phase = DEPARTURE_SETUP;
	if (!thread_start(&departure->thread, "migrate", depart, departure, err))
		return 0;
	departure->phase = DEPARTURE_NONE;
	close(departure->stop_fd);
	return -1;
}

bool departure_cancel(struct departure *departure, bool force)
{
	bool in_time = !atomic_exchange(&departure->decided, true) || departure->cancelled;

	if (in_time || force)
		eventfd_write(departure->stop_fd, 1);
	return departure->cancelled = in_time;
}

void departure_finish(struct departure *departure)
{
	struct machine *machine = departure->machine;

	thread_join(&departure->thread);
	close(departure->stop_fd);
	departure->phase = DEPARTURE_NONE;
	if (machine->holds & HOLD_MIGRATED)
		machine_end(machine, departure->status ? ENDING_FAILURE : ENDING_MIGRATED,
			    departure->status ? &departure->error : NULL);
}
