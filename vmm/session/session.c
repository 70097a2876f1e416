#include "vmm/session/session.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "snapshot-format/storage/url.h"
#include "vmm/devices/virtio/block.h"
#include "vmm/host/detach.h"

static struct session *to_session(struct vm *vm)
{
	return container_of(vm, struct session, vm);
}

static void on_save_progressed(struct operation *operation)
{
	struct session *session = container_of(operation, struct session, save.operation);

	meter_show(&session->meter, operation->done, operation->total);
}

/* Takes over the output. */
static int start_save(struct session *session, struct output *output, struct error *err)
{
	const struct session_options *options = session->options;
	struct save_request request = { options->snapshot, .diff = options->diff,
					.is_transient = options->interim };

	request.compression = options->interim ? COMPRESSION_LZ4 : COMPRESSION_AUTO;
	meter_start(&session->meter, "saving");
	if (!save_start(&session->save, &session->vm, output, &request, err))
		return 0;
	meter_stop(&session->meter);
	return -1;
}

static void report_save(const struct session *session)
{
	const struct save_result *result = &session->save.result;

	if (!session->options->interim)
		report_saved(session->options->snapshot, &result->totals);
	if (*result->note)
		report("%s", result->note);
	if (vm_has_secrets(&session->vm))
		report("%s " HOLDS_SECRETS, session->options->snapshot);
}

static void on_save_finished(struct operation *operation, const struct error *err)
{
	struct session *session = container_of(operation, struct session, save.operation);
	struct vm *vm = &session->vm;
	struct error again;

	meter_stop(&session->meter);
	/* Its parent went while it was written, so it is written again, and then stands alone. */
	if (err && err->code == ENOLINK && !vm->machine->ending) {
		struct output *output = output_create(session->options->snapshot, &again);

		if (output && !start_save(session, output, &again))
			return;
	}
	if (err)
		vm_fail(vm, err);
	else
		report_save(session);

	/* Without a control socket, nobody could ask for another try. */
	if (err && err->code != ENOTRECOVERABLE && session->control && !vm->machine->ending) {
		report("the guest goes on; save it with 'thaw snapshot'");
		vm_pass_goal(vm);
	} else {
		vm_quit(vm);
	}
}

static void on_changed(struct vm *vm)
{
	struct session *session = to_session(vm);

	if (session->control)
		control_report_changes(session->control);
	service_update(&session->service);
}

static void on_goal(struct vm *vm)
{
	struct session *session = to_session(vm);
	int status = vm->config.agent.job ? vm->waker.task.status : 0;
	struct output *output = session->snapshot;
	struct error err;

	if (output && status > 0)
		report("the command failed, so no snapshot was written");
	if (!output || status) {
		vm_quit(vm);
		return;
	}
	machine_wait_parked(vm->machine);
	/* What does not go out now stays queued, for the end. */
	console_finish(&vm->console, 0, &err);
	session->snapshot = NULL;
	if (start_save(session, output, &err))
		on_save_finished(&session->save.operation, &err);
}

static void on_ending(struct vm *vm)
{
	ports_close(&to_session(vm)->service.ports);
}

static int write_trace(struct session *session, struct error *err)
{
	struct trace trace = { 0 };
	int result = ram_get_trace(&session->vm.ram, &trace, err);

	if (!result)
		result = block_add_to_trace(session->vm.machine, &trace, err);
	if (!result)
		result = trace_write(&trace, session->record, err);

	trace_free(&trace);
	return result;
}

static void on_ended(struct vm *vm)
{
	struct session *session = to_session(vm);
	struct error err;

	if (session->stats &&
	    stats_write(stats_of_machine(vm->machine, &vm->timeline), session->stats, &err))
		vm_fail(vm, &err);
	if (session->record && write_trace(session, &err))
		vm_fail(vm, &err);
}

static void withdraw(const struct session *session)
{
	listener_unlink(&session->listener);
	if (session->options->name)
		name_release(session->options->name);
}

static void on_abandoned(struct vm *vm)
{
	withdraw(to_session(vm));
}

static const struct vm_ops session_ops = {
	.changed = on_changed,
	.at_goal = on_goal,
	.ending = on_ending,
	.ended = on_ended,
	.abandoned = on_abandoned,
};

static struct vm_config configure(const struct session_options *options)
{
	const struct vm_output outputs[MAX_VM_OUTPUTS] = {
		{ .path = options->snapshot },
		{ options->stats, "the file for --stats" },
		{ options->record, "the file for --record" },
		{ options->console, "the file for --console" },
	};
	struct vm_config config = options->vm;

	memcpy(config.outputs, outputs, sizeof(outputs));
	config.devices.records = options->record;
	config.saves_at_goal = options->snapshot;
	if (options->publish.count)
		config.agent.need = AGENT_WITH_TUNNELS;
	else if (options->detach)
		config.agent.need = AGENT_IF_VSOCK;
	return config;
}

/* With a command, the standard streams are that command's. */
static int open_vm(struct session *session, struct error *err)
{
	const struct session_options *options = session->options;
	struct vm_config config = configure(options);
	const char *unasked = config.agent.job || options->detach ? "/dev/null" : NULL;
	struct vm_serial serial;
	int result = vm_serial_open(&serial, options->console ?: unasked, err);

	if (options->name && options->console == options->name->log)
		serial.bounded_path = options->console;
	if (!config.agent.job)
		serial.input_fd = STDIN_FILENO;
	vm_init(&session->vm, &session_ops, &config, &serial);
	return result;
}

static int create_output(struct output **output, const char *path, struct error *err)
{
	*output = path ? output_create(path, err) : NULL;
	return path && !*output ? -1 : 0;
}

static int claim_name(const struct session_options *options, const char *origin, struct error *err)
{
	if (!options->name)
		return 0;
	return name_claim(options->name, origin, options->control, options->console, err);
}

int session_open(struct session *session, const struct session_options *options, const char *origin,
		 struct error *err)
{
	int detach_fd = -1;

	*session = (struct session){
		.options = options,
		.save.operation = { on_save_progressed, .finished = on_save_finished },
	};
	if (options->detach) {
		detach_fd = options->detach_fd ?: detach_begin(err);
		if (detach_fd < 0)
			return -1;
	}
	if (claim_name(options, origin, err) || open_vm(session, err)) {
		close_if_open(detach_fd);
		return -1;
	}
	if (service_open(&session->service, &session->vm, &options->publish, detach_fd, err))
		return -1;
	if (create_output(&session->snapshot, options->snapshot, err) ||
	    create_output(&session->stats, options->stats, err) ||
	    create_output(&session->record, options->record, err))
		return -1;
	if (!options->control)
		return 0;
	if (listener_open(&session->listener, options->control, SOCKET_PRIVATE, err))
		return -1;
	session->control =
		control_create(&session->vm, session->listener.fd, &session->service.ports, err);
	return session->control ? 0 : -1;
}

void session_close(struct session *session)
{
	withdraw(session);
	control_destroy(session->control, true);
	output_close(session->snapshot);
	output_close(session->stats);
	output_close(session->record);
	service_close(&session->service);
	if (session->vm.ops)
		vm_close(&session->vm);
}

static int open_from_file(struct session *session, const struct session_options *options,
			  const char *path, struct error *err)
{
	char origin[URL_BYTES + 1] = "";

	if (options->name && url_is_remote(path))
		url_name(path, origin);
	else if (options->name && !realpath(path, origin))
		*origin = '\0';
	return session_open(session, options, origin, err);
}

int session_boot(const struct session_options *options, const struct boot_config *config,
		 uint64_t ram_bytes, bool huge)
{
	struct session session;
	struct error err;
	int status;

	if (open_from_file(&session, options, config->kernel, &err) ||
	    vm_boot(&session.vm, config, ram_bytes, huge, &err))
		status = report_error(&err);
	else
		status = vm_run(&session.vm);
	session_close(&session);
	return status;
}

int session_restore(const struct session_options *options, const char *path,
		    struct strategy strategy)
{
	struct session session;
	struct error err;
	int status;

	if (open_from_file(&session, options, path, &err) ||
	    vm_restore(&session.vm, path, strategy, &err))
		status = report_error(&err);
	else
		status = vm_run(&session.vm);
	session_close(&session);
	return status;
}

int session_fork(const struct session_options *options, const char *parent,
		 const struct fork_image *image)
{
	struct session session;
	struct error err;
	int status;

	if (session_open(&session, options, parent, &err) ||
	    vm_restore_fork(&session.vm, image, &err))
		status = report_error(&err);
	else
		status = vm_run(&session.vm);
	session_close(&session);
	return status;
}
