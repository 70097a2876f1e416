#include "vmm/session/session.h"

#include <fcntl.h>
#include <inttypes.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include "vmm/agent/protocol.h"
#include "vmm/devices/virtio/block.h"
#include "vmm/devices/virtio/bus.h"
#include "vmm/devices/vmgenid.h"
#include "vmm/host/sandbox/sandbox.h"
#include "vmm/host/signals.h"
#include "vmm/host/terminal.h"

/* How long a stalled reader of the guest's output may keep us at the end, and if told to quit. */
#define END_FLUSH_MS  60000
#define QUIT_FLUSH_MS 500

static void on_loaded(void *context, const struct space_state *client)
{
	struct session *session = context;

	/* The kernel may unmap a shared page at any time, and a save then needs the source. */
	if (session->ram.memory.kind != MEMORY_SHARED)
		pager_release_source(session->ram.pager);
}

static void on_damaged(void *context, const struct space_state *client, uint64_t page)
{
	report("the snapshot is damaged at page %" PRIu64
	       "; such pages are poisoned, and 'thaw verify' lists them",
	       page);
}

/* The threads that wait for the page cannot be woken or joined. Only the process can end. */
void session_abandon(struct session *session, const struct error *err)
{
	terminal_restore();
	listener_unlink(&session->listener);
	report("stopping the guest, because its memory cannot be loaded: %s", err->message);
	_exit(EXIT_FAILURE);
}

static void on_pager_failed(void *context, const struct space_state *client,
			    const struct error *err)
{
	struct session *session = context;

	/* When the guest has run its course, KVM may still ask for pages that nobody needs. */
	if (!session->over)
		session_abandon(session, err);
}

void session_set_pager_hooks(struct session *session, struct pager_hooks *hooks)
{
	hooks->loaded = on_loaded;
	hooks->damaged = on_damaged;
	hooks->failed = on_pager_failed;
	hooks->context = session;
}

static void on_save_progress(void *context, uint64_t done, uint64_t total)
{
	struct session *session = context;

	meter_show(&session->meter, done, total);
}

static void on_save_finished(void *context, const struct save_result *result,
			     const struct error *err)
{
	struct session *session = context;
	struct error again;

	meter_stop(&session->meter);
	/* Its parent went while it was written, so it arrives again, and then stands alone. */
	if (err && err->code == ENOLINK && !session->machine->ending) {
		session->snapshot = output_create(session->options.snapshot, &again);
		session->arrived = !session->snapshot;
		if (session->snapshot)
			return;
	}
	if (err)
		session_fail(session, err);
	else if (!session->options.interim)
		report_saved(session->options.snapshot, &result->totals);
	if (!err && *result->note)
		report("%s", result->note);
	if (!err && session_has_secrets(session))
		report("%s " HOLDS_SECRETS, session->options.snapshot);

	/* Without a control socket, nobody could ask for another try. */
	if (err && err->code != ENOTRECOVERABLE && session->options.control &&
	    !session->machine->ending) {
		report("the guest goes on; save it with 'thaw snapshot'");
		machine_release(session->machine, HOLD_TEXT);
	} else {
		machine_end(session->machine, ENDING_QUIT, NULL);
	}
}

static void arrive(struct session *session)
{
	struct save_thread_hooks hooks = { on_save_progress, on_save_finished, session };
	struct save_request request = { session->options.snapshot, .diff = session->options.diff };
	struct output *output = session->snapshot;
	struct error err;

	session->arrived = true;
	session->timeline.end_ns = monotonic_ns();
	if (!output) {
		machine_end(session->machine, ENDING_QUIT, NULL);
		return;
	}
	machine_wait_parked(session->machine);
	/* What does not go out now stays queued, for the end. */
	console_finish(&session->console, 0, &err);
	session->snapshot = NULL;
	request.compression = session->options.interim ? COMPRESSION_LZ4 : COMPRESSION_AUTO;
	meter_start(&session->meter, "saving");
	if (save_thread_start(&session->save_thread, output, &request, &hooks, &err))
		on_save_finished(session, NULL, &err);
}

static void on_job_ended(struct session *session)
{
	const struct agent_task *agent_task = &session->agent_task;

	if (agent_task->status && session->snapshot) {
		output_close(session->snapshot);
		session->snapshot = NULL;
		if (agent_task->status > 0)
			report("the command failed, so no snapshot was written");
	}
	machine_hold(session->machine, HOLD_TEXT);
	arrive(session);
}

/* The limit starts afresh each time that the guest is let run. */
static void update_waking_timer(struct session *session)
{
	if (!(session->machine->waking & WAKING_ALL) || session->machine->holds ||
	    !session->under_way)
		session->waking_watch.due_ns = 0;
	else if (!session->waking_watch.due_ns)
		session->waking_watch.due_ns =
			monotonic_ns() + session->options.wake_limit_s * NS_PER_S;
}

/* Until the guest has refused a connection to its agent's port, it may have an agent. */
static void on_waking_limit(struct watch *watch)
{
	struct session *session = container_of(watch, struct session, waking_watch);
	unsigned int limit_s = session->options.wake_limit_s;
	struct machine *machine = session->machine;
	struct error err;

	if (!(machine->waking & WAKING_ALL) || machine->holds)
		return;
	if (!(machine->waking & WAKING_AGENT)) {
		report("the guest has no agent, and has not read its new generation ID in %u seconds; sending input anyway, and random numbers may repeat across clones",
		       limit_s);
		machine_woke(machine, WAKING_ALL);
	} else if (!session->options.irreplaceable) {
		error_set(
			&err, ETIMEDOUT,
			"the guest has not reseeded and set its clock in %u seconds, so it was given no input; if the host is busy, raise --wake-limit",
			limit_s);
		machine_end(machine, ENDING_FAILURE, &err);
	} else if (machine->devices->vmgenid->watched && !(machine->waking & WAKING_RESEED)) {
		report("the guest has reseeded, but its agent has not answered in %u seconds; sending input anyway, and its clock may be wrong",
		       limit_s);
		machine_woke(machine, WAKING_ALL);
	} else {
		report("the guest has not reseeded in %u seconds; it gets no input until it has",
		       limit_s);
	}
}

int session_check_idle(const struct session *session, struct error *err)
{
	if (session->save_thread.busy)
		return fail(err, EBUSY,
			    "another snapshot is being written; try again when it is done");
	if (session->departure.phase)
		return fail(err, EBUSY,
			    "the guest is being migrated; try again at its destination");
	return 0;
}

static void update_monitor(struct session *session)
{
	if (session->monitor)
		session->monitor->update(session->monitor);
}

static enum agent_need agent_need(const struct session *session)
{
	const struct session_options *options = &session->options;

	if (options->publish.count)
		return AGENT_WITH_TUNNELS;
	if (options->settings && options->settings->is_needed)
		return AGENT_REQUIRED;
	if (options->detach && virtio_find(session->machine, &vsock_type, 0))
		return AGENT_REQUIRED;
	return options->agent_need;
}

int session_start_agent_task(struct session *session, struct error *err)
{
	const struct session_options *options = &session->options;
	enum agent_need need = agent_need(session);

	session->agent_task = (struct agent_task){
		.machine = session->machine,
		.job = options->job,
		.need = need,
		.settings = options->settings,
		.is_no_clone = options->is_no_clone,
		.spares_guest = options->irreplaceable,
		.wait_s = options->job || need ? options->wait_s : options->wake_limit_s,
	};
	return agent_task_start(&session->agent_task, err);
}

/* None of this is needed for the first instruction, so it comes after. */
static int get_under_way(struct session *session, struct error *err)
{
	session->under_way = true;
	if (kvm_check_hardware(err))
		report_error(err);
	if (virtio_bus_start(session->machine, err))
		return -1;
	return session_start_agent_task(session, err);
}

static void on_machine_event(struct watch *watch)
{
	struct session *session = container_of(watch, struct session, machine_watch);
	eventfd_t count;
	struct error err;

	eventfd_read(watch->fd, &count);
	if (session->machine->first_run_ns && !session->under_way && get_under_way(session, &err))
		machine_end(session->machine, ENDING_FAILURE, &err);
	halt_watch_update(&session->halt);
	update_waking_timer(session);
	resume_update(&session->resume, session->machine, session->options.wake_limit_s);
	update_monitor(session);
	save_thread_update(&session->save_thread);
	input_update(&session->input);
	service_update(session);
	if (session->on_change)
		session->on_change(session);
	if (session->arrived || session->save_thread.busy || session->departure.phase ||
	    (session->snapshot && session->ram.arriving))
		return;
	if (session->machine->holds & HOLD_TEXT)
		arrive(session);
	else if (session->options.job && session->agent_task.finished)
		on_job_ended(session);
}

static void on_signal(struct watch *watch)
{
	struct session *session = container_of(watch, struct session, signal_watch);
	struct agent_job *job = session->options.job;
	struct signalfd_siginfo info;

	if (read(watch->fd, &info, sizeof(info)) != sizeof(info) ||
	    (job && job->take_signal && job->take_signal(job, (int)info.ssi_signo)) ||
	    info.ssi_signo == SIGWINCH)
		return;
	session->signal_number = (int)info.ssi_signo;
	machine_end(session->machine, ENDING_QUIT, NULL);
}

static int watch_signals(struct session *session, struct error *err)
{
	session->signal_watch.fd = signals_watch(session->options.job ? SIGWINCH : 0, err);
	if (session->signal_watch.fd < 0)
		return -1;
	loop_add(&session->loop, &session->signal_watch);
	return 0;
}

static int create_output(struct output **output, const char *path, struct error *err)
{
	*output = path ? output_create(path, err) : NULL;
	return path && !*output ? -1 : 0;
}

/* With a command, the standard streams are that command's. */
static int open_console(struct session *session, struct error *err)
{
	const struct session_options *options = &session->options;
	const char *path = options->console ?: session_hides_console(session) ? "/dev/null" : NULL;
	int named = path ? output_descriptor(path) : STDOUT_FILENO;
	int fd = named >= 0 ?
			 named :
			 open(path, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC | O_NOCTTY, 0600);

	console_init(&session->console, fd, options->snapshot_on ?: options->exit_on);
	if (fd < 0)
		return fail_errno(err, "cannot open %s", path);
	return options->console ? output_check_unused(fd, path, err) : 0;
}

int session_open(struct session *session, const struct session_options *options, struct error *err)
{
	*session = (struct session){
		.options = *options,
		.ram.tracking = options->tracking,
		.load_ram = ram_restore,
		.input_fd = options->job ? -1 : STDIN_FILENO,
		.timeline.start_ns = monotonic_ns(),
		.machine_watch = { .events = POLLIN, .ready = on_machine_event },
		.signal_watch = { .fd = -1, .events = POLLIN, .ready = on_signal },
		.waking_watch.ready = on_waking_limit,
		.service.detach_fd = -1,
	};
	session->options.devices.records = options->record;
	session->options.wake_limit_s = options->wake_limit_s ?: DEFAULT_WAKE_LIMIT_S;
	if (open_console(session, err) || service_open(session, err) ||
	    create_output(&session->snapshot, options->snapshot, err) ||
	    create_output(&session->stats, options->stats, err) ||
	    create_output(&session->record, options->record, err))
		return -1;
	if (!options->control)
		return 0;
	if (listener_open(&session->listener, options->control, SOCKET_PRIVATE, err))
		return -1;
	return options->serve_control(session, session->listener.fd, err);
}

int session_confine(struct session *session, struct error *err)
{
	if (!session->options.no_seccomp && sandbox_enter(&machine_filter, err))
		return -1;
	timeline_end_phase(&session->timeline, "confine");
	return 0;
}

static int write_trace(struct session *session, struct error *err)
{
	struct trace trace = { 0 };
	int result = ram_get_trace(&session->ram, &trace, err);

	if (!result)
		result = block_add_to_trace(session->machine, &trace, err);
	if (!result)
		result = trace_write(&trace, session->record, err);

	trace_free(&trace);
	return result;
}

static void run_loop(struct session *session)
{
	struct machine *machine = session->machine;
	struct error err;

	session->save_thread.machine = session->departure.machine = machine;
	session->save_thread.files = &session->files;
	session->machine_watch.fd = machine->event_fd;
	loop_add(&session->loop, &session->machine_watch);
	loop_add(&session->loop, &session->waking_watch);
	halt_watch_start(&session->halt, machine, &session->loop);
	input_start(&session->input, session->input_fd, machine, &session->loop);
	machine_release(machine, HOLD_START);
	while (!machine->ending) {
		if (loop_run_once(&session->loop, &err))
			machine_end(machine, ENDING_FAILURE, &err);
	}
	session->timeline.end_ns = session->timeline.end_ns ?: monotonic_ns();
	ports_close(&session->service.ports);
	if (session->on_end)
		session->on_end(session);
	machine_wait_parked(machine);
	save_thread_update(&session->save_thread);
	update_monitor(session);
	agent_task_stop(&session->agent_task);
	resume_cancel(&session->resume, machine);
	input_stop(&session->input);
}

static int mark_outputs_in_use(struct session *session, struct error *err)
{
	const struct session_options *options = &session->options;
	struct buffer *in_use = &session->files.in_use;

	if (in_use_add(in_use, options->stats, "the file for --stats", err) ||
	    in_use_add(in_use, options->record, "the file for --record", err))
		return -1;
	return in_use_add(in_use, options->console, "the file for --console", err);
}

int session_run(struct session *session)
{
	struct error err;
	bool told_to_quit;

	if (mark_outputs_in_use(session, &err) || watch_signals(session, &err))
		return report_error(&err);
	run_loop(session);

	told_to_quit = session->machine->ending == ENDING_QUIT && !session->arrived;
	if (console_finish(&session->console, told_to_quit ? QUIT_FLUSH_MS : END_FLUSH_MS, &err) &&
	    session->machine->ending != ENDING_FAILURE)
		session_fail(session, &err);
	if (virtio_bus_finish(session->machine, told_to_quit ? QUIT_FLUSH_MS : END_FLUSH_MS,
			      &err) &&
	    (!told_to_quit || err.code != ETIMEDOUT))
		session_fail(session, &err);
	session_explain_ending(session);
	if (session->stats && stats_write(stats_of_machine(session->machine, &session->timeline),
					  session->stats, &err))
		session_fail(session, &err);
	if (session->record && write_trace(session, &err))
		session_fail(session, &err);
	session->over = true;
	if (session->failed)
		return EXIT_FAILURE;
	return session->options.job ? session->agent_task.status : session_program_status(session);
}

void session_close(struct session *session)
{
	listener_unlink(&session->listener);
	if (session->monitor)
		session->monitor->close(session->monitor);
	session->over = true;
	ram_abandon(&session->ram);
	machine_destroy(session->machine);
	ram_free(&session->ram);
	saved_machine_free(session->rewind_point.saved);
	buffer_free(&session->rewind_point.omitted_msrs);
	baseline_free(&session->files.origin);
	baseline_free(&session->files.latest);
	buffer_free(&session->files.in_use);
	output_close(session->snapshot);
	output_close(session->stats);
	output_close(session->record);
	console_free(&session->console);
	close_if_open(session->signal_watch.fd);
	service_close(session);
	loop_free(&session->loop);
	if (session->signal_number)
		terminal_restore_and_die(session->signal_number);
}
