#include "vmm/qmp/control.h"

#include "vmm/devices/device.h"
#include "vmm/devices/virtio/balloon.h"
#include "vmm/devices/virtio/vsock.h"

static void report_balloon(struct control *control)
{
	struct error ignored;
	uint64_t size_bytes;
	json_object *data;

	if (balloon_get_actual(control->machine, &size_bytes, &ignored))
		return;
	if (control->balloon_bytes && size_bytes != control->balloon_bytes) {
		data = json_object_new_object();
		json_add_count(data, "actual", size_bytes);
		qmp_event(control->server, "BALLOON_CHANGE", data);
	}
	control->balloon_bytes = size_bytes;
}

void control_update(struct control *control)
{
	bool stopped;

	control_update_migration(control);
	if (!control->server || control->machine->ending)
		return;
	stopped = control->machine->holds;
	if (stopped != control->stopped)
		qmp_event(control->server, stopped ? "STOP" : "RESUME", NULL);
	control->stopped = stopped;
	report_balloon(control);
}

static void query_status(void *context, struct qmp_request *request, json_object *arguments)
{
	const struct control *control = context;
	unsigned int holds = control->machine->holds;
	json_object *status = json_object_new_object();

	json_add_text(status, "status",
		      holds & (HOLD_END | HOLD_HALT) ? "shutdown" :
		      holds & HOLD_MIGRATED	     ? "postmigrate" :
		      holds & HOLD_SAVE		     ? "save-vm" :
		      holds			     ? "paused" :
						       "running");
	json_add_flag(status, "running", !holds);
	json_add_flag(status, "singlestep", false);
	if (!holds && control->machine->console->stalled)
		json_add_text(status, "thaw-waiting-for", CONSOLE_STALL);
	else if (!holds && control->machine->waking)
		json_add_text(status, "thaw-waiting-for",
			      "its reseed and its clock after the restore");
	qmp_return(request, status);
}

static void query_stats(void *context, struct qmp_request *request, json_object *arguments)
{
	const struct control *control = context;

	qmp_return(request, stats_of_machine(control->machine, control->timeline));
}

void control_stop(struct control *control)
{
	machine_hold(control->machine, HOLD_USER);
	machine_wait_parked(control->machine);
	control_update(control);
}

static void stop(void *context, struct qmp_request *request, json_object *arguments)
{
	control_stop(context);
	qmp_return(request, NULL);
}

static void cont(void *context, struct qmp_request *request, json_object *arguments)
{
	struct control *control = context;

	if (control->machine->holds & HOLD_MIGRATED) {
		qmp_fail(request, "the guest has moved to another host, and must not run here too");
		return;
	}
	machine_release(control->machine, HOLD_USER);
	control_update(control);
	qmp_return(request, NULL);
}

static void quit(void *context, struct qmp_request *request, json_object *arguments)
{
	struct control *control = context;

	control->quit = true;
	machine_end(control->machine, ENDING_QUIT, NULL);
	qmp_return(request, NULL);
}

static void powerdown(void *context, struct qmp_request *request, json_object *arguments)
{
	struct control *control = context;

	power_press_button(control->machine);
	qmp_event(control->server, "POWERDOWN", NULL);
	qmp_return(request, NULL);
}

static void balloon(void *context, struct qmp_request *request, json_object *arguments)
{
	uint64_t size_bytes = json_get_count(arguments, "value");
	struct control *control = context;
	struct error err;

	if (size_bytes)
		qmp_conclude(request, balloon_set_target(control->machine, size_bytes, &err), &err);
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

	if (balloon_get_actual(control->machine, &size_bytes, &err)) {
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
		qmp_conclude(request, vsock_attach(control->machine, fd, false, &err), &err);
}

int control_check_idle(const struct control *control, struct error *err)
{
	if (control->save_thread->busy)
		return fail(err, EBUSY,
			    "another snapshot is being written; try again when it is done");
	if (control->departure.phase)
		return fail(err, EBUSY,
			    "the guest is being migrated; try again at its destination");
	return 0;
}

static const struct qmp_command commands[] = {
	{ "balloon", balloon, QMP_ARGUMENTS("value") },
	{ "cont", .run = cont },
	{ "query-balloon", .run = query_balloon },
	{ "query-status", .run = query_status },
	{ "quit", .run = quit },
	{ "stop", .run = stop },
	{ "system_powerdown", .run = powerdown },
	{ "thaw-migrate", control_migrate,
	  QMP_ARGUMENTS("address", "key", "plain", "precopy", "outage-limit") },
	{ "thaw-migrate-cancel", .run = control_cancel_migration },
	{ "thaw-query-stats", .run = query_stats },
	{ "thaw-snapshot", control_snapshot, QMP_ARGUMENTS("path", "diff", "parent", "live") },
	{ "thaw-vsock-attach", .run = attach },
	{ 0 },
};

int control_adopt(struct control *control, int listen_fd, struct loop *loop, struct error *err)
{
	control->server = qmp_server_create(loop, listen_fd, commands, control, err);
	return control->server ? 0 : -1;
}

int control_open(struct control *control, const char *path, struct loop *loop, struct error *err)
{
	return listener_open(&control->listener, path, SOCKET_PRIVATE, err) ?:
		       control_adopt(control, control->listener.fd, loop, err);
}

void control_report_ending(struct control *control, enum ending ending)
{
	static const char *const reasons[] = {
		[ENDING_POWER_OFF] = "guest-shutdown", [ENDING_REBOOT] = "guest-reset",
		[ENDING_QUIT] = "host-signal",	       [ENDING_MIGRATED] = "host-signal",
		[ENDING_FAILURE] = "host-error",
	};
	json_object *data = json_object_new_object();

	json_add_flag(data, "guest", ending == ENDING_POWER_OFF || ending == ENDING_REBOOT);
	json_add_text(data, "reason", control->quit ? "host-qmp-quit" : reasons[ending]);
	qmp_event(control->server, "SHUTDOWN", data);
	control->ending_reported = true;
}

void control_close(struct control *control)
{
	listener_unlink(&control->listener);
	if (control->server && control->machine && control->machine->ending &&
	    !control->ending_reported)
		control_report_ending(control, control->machine->ending);
	qmp_server_destroy(control->server);
}
