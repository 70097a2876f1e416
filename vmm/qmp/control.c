#include "vmm/qmp/control.h"

#include <stdlib.h>

#include "vmm/devices/device.h"
#include "vmm/devices/virtio/balloon.h"
#include "vmm/devices/virtio/vsock.h"

static const char *name_status(enum machine_phase phase, unsigned int holds)
{
	if (phase == MACHINE_HALTED || phase == MACHINE_ENDED)
		return "shutdown";
	if (phase == MACHINE_MOVED)
		return "postmigrate";
	if (holds & HOLD_OPERATION)
		return "save-vm";
	return holds ? "paused" : "running";
}

static void query_status(void *context, struct qmp_request *request, json_object *arguments)
{
	const struct control *control = context;
	const struct machine *machine = control->vm->machine;
	unsigned int holds = machine->holds;
	json_object *status = json_object_new_object();

	json_add_text(status, "status", name_status(machine->phase, holds));
	json_add_flag(status, "running", !holds);
	json_add_flag(status, "singlestep", false);
	if (!holds && machine->console->stalled)
		json_add_text(status, "thaw-waiting-for", CONSOLE_STALL);
	else if (!holds && machine->waking)
		json_add_text(status, "thaw-waiting-for",
			      "its reseed and its clock after the restore");
	qmp_return(request, status);
}

static void query_stats(void *context, struct qmp_request *request, json_object *arguments)
{
	const struct control *control = context;
	json_object *stats = stats_of_machine(control->vm->machine, &control->vm->timeline);

	ports_describe(control->ports, stats);
	qmp_return(request, stats);
}

static int rewind_as_asked(struct vm *vm, json_object *arguments, struct rewind_result *result,
			   struct error *err)
{
	const char *path = json_get_text(arguments, "path");
	struct chain_options chain = { 0 };
	struct snapshot *snapshot;
	int status;

	if (!json_member(arguments, "path"))
		return vm_rewind(vm, result, err);
	if (!path)
		return fail(err, EINVAL, "thaw-rewind takes a string as its \"path\"");
	if (json_get_pin(arguments, &chain.pin, err))
		return -1;
	snapshot = snapshot_open_with(path, &chain, err);
	status = snapshot ? vm_rewind_to(vm, snapshot, result, err) : -1;
	snapshot_close(snapshot);
	return status;
}

static void rewind_guest(void *context, struct qmp_request *request, json_object *arguments)
{
	struct control *control = context;
	struct rewind_result result;
	json_object *reply;
	struct error err;

	if (rewind_as_asked(control->vm, arguments, &result, &err)) {
		qmp_fail(request, "%s", err.message);
		return;
	}
	reply = json_object_new_object();
	json_add_fraction(reply, "rewind_ms", result.duration_ns, NS_PER_MS);
	json_add_count(reply, "pages_copied", result.pages.copied_pages);
	json_add_count(reply, "pages_dropped", result.pages.dropped_pages);
	json_add_count(reply, "pages_kept", result.pages.kept_pages);
	qmp_return(request, reply);
}

void control_stop(struct control *control)
{
	vm_pause(control->vm);
	machine_wait_parked(control->vm->machine);
	control_report_changes(control);
}

static void stop(void *context, struct qmp_request *request, json_object *arguments)
{
	control_stop(context);
	qmp_return(request, NULL);
}

static void cont(void *context, struct qmp_request *request, json_object *arguments)
{
	struct control *control = context;
	struct error err;
	int result = vm_resume(control->vm, &err);

	control_report_changes(control);
	qmp_conclude(request, result, &err);
}

static void quit(void *context, struct qmp_request *request, json_object *arguments)
{
	struct control *control = context;

	control->quit = true;
	vm_quit(control->vm);
	qmp_return(request, NULL);
}

static void powerdown(void *context, struct qmp_request *request, json_object *arguments)
{
	struct control *control = context;

	power_press_button(control->vm->machine);
	qmp_event(control->server, "POWERDOWN", NULL);
	qmp_return(request, NULL);
}

static void balloon(void *context, struct qmp_request *request, json_object *arguments)
{
	uint64_t size_bytes = json_get_count(arguments, "value");
	struct control *control = context;
	struct error err;

	if (size_bytes)
		qmp_conclude(request, balloon_set_target(control->vm->machine, size_bytes, &err),
			     &err);
	else
		qmp_fail(request,
			 "balloon needs the bytes that the guest may keep as its \"value\"");
}

static void query_balloon(void *context, struct qmp_request *request, json_object *arguments)
{
	struct control *control = context;
	uint64_t size_bytes;
	json_object *result;
	struct error err;

	if (balloon_get_actual(control->vm->machine, &size_bytes, &err)) {
		qmp_fail(request, "%s", err.message);
		return;
	}
	result = json_object_new_object();
	json_add_count(result, "actual", size_bytes);
	qmp_return(request, result);
}

static void attach(void *context, struct qmp_request *request, json_object *arguments)
{
	struct control *control = context;
	int fd = qmp_take_fd(request);
	struct error err;

	if (fd < 0)
		qmp_fail(request, "thaw-vsock-attach needs a stream socket, sent with SCM_RIGHTS");
	else
		qmp_conclude(request, vsock_attach(control->vm->machine, fd, VSOCK_PLAIN, &err),
			     &err);
}

static const struct qmp_command commands[] = {
	{ "balloon", balloon, QMP_ARGUMENTS("value") },
	{ "cont", .run = cont },
	{ "query-balloon", .run = query_balloon },
	{ "query-status", .run = query_status },
	{ "quit", .run = quit },
	{ "stop", .run = stop },
	{ "system_powerdown", .run = powerdown },
	{ "thaw-fork", control_fork, QMP_ARGUMENTS("nets") },
	{ "thaw-migrate", control_migrate,
	  QMP_ARGUMENTS("address", "key", "plain", "precopy", "outage-limit") },
	{ "thaw-migrate-cancel", .run = control_cancel_migration },
	{ "thaw-query-stats", .run = query_stats },
	{ "thaw-rewind", rewind_guest, QMP_ARGUMENTS("path", "digest") },
	{ "thaw-snapshot", control_snapshot, QMP_ARGUMENTS("path", "diff", "parent", "live") },
	{ "thaw-vsock-attach", .run = attach },
	{ 0 },
};

struct control *control_create(struct vm *vm, int listen_fd, const struct ports *ports,
			       struct error *err)
{
	struct control *control = allocate(sizeof(*control), err);

	if (!control)
		return NULL;
	control->vm = vm;
	control->ports = ports;
	control->server = qmp_server_create(&vm->loop, listen_fd, commands, control, err);
	if (control->server)
		return control;
	free(control);
	return NULL;
}

void control_destroy(struct control *control, bool tell)
{
	const struct machine *machine = control ? control->vm->machine : NULL;

	if (tell && machine && machine->ending && !control->ending_reported)
		control_report_ending(control, machine->ending);
	if (control)
		qmp_server_destroy(control->server);
	free(control);
}
