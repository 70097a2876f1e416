/* The command and the event of a snapshot. */
#include "vmm/qmp/control.h"

static void on_progressed(struct operation *operation)
{
	struct control *control = container_of(operation, struct control, save.operation);
	json_object *data = json_object_new_object();

	control_report_changes(control);
	json_add_count(data, "done", operation->done);
	json_add_count(data, "total", operation->total);
	qmp_event(control->server, "THAW_SNAPSHOT_PROGRESS", data);
}

static void on_finished(struct operation *operation, const struct error *err)
{
	struct control *control = container_of(operation, struct control, save.operation);
	const struct save_result *saved = &control->save.result;
	json_object *result;

	control_report_changes(control);
	if (err) {
		qmp_fail(control->waiting, "%s", err->message);
		return;
	}
	result = json_object_new_object();
	json_add_count(result, "file_bytes", saved->totals.file_bytes);
	json_add_count(result, "data_pages", saved->totals.data_pages);
	json_add_count(result, "bad_pages", saved->totals.bad_pages);
	json_add_count(result, "damaged_pages", saved->totals.damaged_pages);
	json_add_flag(result, "diff", saved->is_diff);
	if (*saved->note)
		json_add_text(result, "note", saved->note);
	json_add_fraction(result, "pause_ms", saved->pause_ns, NS_PER_MS);
	if (vm_has_secrets(control->vm))
		json_add_flag(result, "holds_secrets", true);
	qmp_return(control->waiting, result);
}

/* The arguments last until the command has been answered. */
static int start_snapshot(struct control *control, json_object *arguments, struct error *err)
{
	struct save_request request = { json_get_text(arguments, "path"),
					.parent = json_get_text(arguments, "parent") };
	struct output *output;

	if (!request.path)
		return fail(err, EINVAL, "thaw-snapshot needs a string as its \"path\"");
	if (json_get_flag(arguments, "diff", &request.diff, err) ||
	    json_get_flag(arguments, "live", &request.live, err) ||
	    vm_check(control->vm, VM_SAVE, err))
		return -1;
	/* A pipe could block this thread, and /dev/stdout would mean ours and not the client's. */
	if (output_is_stream(request.path))
		return fail(err, EINVAL, "%s is not a regular file; name a file for the snapshot",
			    request.path);
	if (in_use_check(&control->vm->files.in_use, request.path, err))
		return -1;
	output = output_create(request.path, err);
	if (!output)
		return -1;
	control->save.operation.progressed = on_progressed;
	control->save.operation.finished = on_finished;
	return save_start(&control->save, control->vm, output, &request, err);
}

void control_snapshot(void *context, struct qmp_request *request, json_object *arguments)
{
	struct control *control = context;
	struct error err;

	if (start_snapshot(control, arguments, &err))
		qmp_fail(request, "%s", err.message);
	else
		control->waiting = request;
}
