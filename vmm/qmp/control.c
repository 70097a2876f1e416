#include "vmm/qmp/control.h"

#include <stdlib.h>

#include "vmm/devices/device.h"
#include "vmm/devices/virtio/balloon.h"
#include "vmm/devices/virtio/vsock.h"

static void query_status(void *context, struct qmp_request *request, json_object *arguments)
{
	const struct control *control = context;
	unsigned int holds = control->session->machine->holds;
	json_object *status = json_object_new_object();

	json_add_text(status, "status",
		      holds & (HOLD_END | HOLD_HALT) ? "shutdown" :
		      holds & HOLD_MIGRATED	     ? "postmigrate" :
		      holds & HOLD_SAVE		     ? "save-vm" :
		      holds			     ? "paused" :
						       "running");
	json_add_flag(status, "running", !holds);
	json_add_flag(status, "singlestep", false);
	if (!holds && control->session->machine->console->stalled)
		json_add_text(status, "thaw-waiting-for", CONSOLE_STALL);
	else if (!holds && control->session->machine->waking)
		json_add_text(status, "thaw-waiting-for",
			      "its reseed and its clock after the restore");
	qmp_return(request, status);
}

static void query_stats(void *context, struct qmp_request *request, json_object *arguments)
{
	const struct control *control = context;
	json_object *stats =
		stats_of_machine(control->session->machine, &control->session->timeline);

	ports_describe(&control->session->service.ports, stats);
	qmp_return(request, stats);
}

static void rewind_guest(void *context, struct qmp_request *request, json_object *arguments)
{
	struct control *control = context;
	struct rewind_result result;
	json_object *reply;
	struct error err;

	if (session_rewind(control->session, &result, &err)) {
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
	machine_hold(control->session->machine, HOLD_USER);
	machine_wait_parked(control->session->machine);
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

	if (control->session->machine->holds & HOLD_MIGRATED) {
		qmp_fail(request, "the guest has moved to another host, and must not run here too");
		return;
	}
	machine_release(control->session->machine, HOLD_USER);
	control_report_changes(control);
	qmp_return(request, NULL);
}

static void quit(void *context, struct qmp_request *request, json_object *arguments)
{
	struct control *control = context;

	control->quit = true;
	machine_end(control->session->machine, ENDING_QUIT, NULL);
	qmp_return(request, NULL);
}

static void powerdown(void *context, struct qmp_request *request, json_object *arguments)
{
	struct control *control = context;

	power_press_button(control->session->machine);
	qmp_event(control->server, "POWERDOWN", NULL);
	qmp_return(request, NULL);
}

static void balloon(void *context, struct qmp_request *request, json_object *arguments)
{
	uint64_t size_bytes = json_get_count(arguments, "value");
	struct control *control = context;
	struct error err;

	if (size_bytes)
		qmp_conclude(request,
			     balloon_set_target(control->session->machine, size_bytes, &err), &err);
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

	if (balloon_get_actual(control->session->machine, &size_bytes, &err)) {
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
		qmp_conclude(request,
			     vsock_attach(control->session->machine, fd, VSOCK_PLAIN, &err), &err);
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
	{ "thaw-rewind", .run = rewind_guest },
	{ "thaw-snapshot", control_snapshot, QMP_ARGUMENTS("path", "diff", "parent", "live") },
	{ "thaw-vsock-attach", .run = attach },
	{ 0 },
};

static void update(struct monitor *monitor)
{
	struct control *control = container_of(monitor, struct control, monitor);

	control_update_migration(control);
	control_report_changes(control);
}

static void destroy(struct monitor *monitor)
{
	struct control *control = container_of(monitor, struct control, monitor);
	const struct machine *machine = control->session->machine;

	if (machine && machine->ending && !control->ending_reported)
		control_report_ending(control, machine->ending);
	qmp_server_destroy(control->server);
	free(control);
}

int control_serve(struct session *session, int listen_fd, struct error *err)
{
	struct control *control = allocate(sizeof(*control), err);

	if (!control)
		return -1;
	*control = (struct control){ .monitor = { update, destroy }, .session = session };
	control->server = qmp_server_create(&session->loop, listen_fd, commands, control, err);
	if (!control->server) {
		free(control);
		return -1;
	}
	session->monitor = &control->monitor;
	return 0;
}
