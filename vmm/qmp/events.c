/* The events that say what has become of the machine. */
#include "vmm/devices/virtio/balloon.h"
#include "vmm/qmp/control.h"

static void report_balloon(struct control *control)
{
	struct error ignored;
	uint64_t size_bytes;
	json_object *data;

	if (balloon_get_actual(control->vm->machine, &size_bytes, &ignored))
		return;
	if (control->balloon_bytes && size_bytes != control->balloon_bytes) {
		data = json_object_new_object();
		json_add_count(data, "actual", size_bytes);
		qmp_event(control->server, "BALLOON_CHANGE", data);
	}
	control->balloon_bytes = size_bytes;
}

void control_report_changes(struct control *control)
{
	bool stopped;

	if (control->vm->machine->ending)
		return;
	stopped = control->vm->machine->holds;
	if (stopped != control->stopped)
		qmp_event(control->server, stopped ? "STOP" : "RESUME", NULL);
	control->stopped = stopped;
	report_balloon(control);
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
