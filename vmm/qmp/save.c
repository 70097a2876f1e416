/* The command and the event of a snapshot. */
#include "vmm/qmp/control.h"

static void on_save_progress(void *context, uint64_t done, uint64_t total)
{
	const struct control *control = context;
	json_object *data = json_object_new_object();

	json_add_count(data, "done", done);
	json_add_count(data, "total", total);
	qmp_event(control->server, "THAW_SNAPSHOT_PROGRESS", data);
}

static void on_save_finished(void *context, const struct save_result *saved,
			     const struct error *err)
{
	struct control *control = context;
	json_object *result;

	control_report_changes(control);
	if (err) {
		qmp_fail(control->saving, "%s", err->message);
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
	if (session_has_secrets(control->session))
		json_add_flag(result, "holds_secrets", true);
	qmp_return(control->saving, result);
}

/* The arguments last until the command has been answered. */
static int start_snapshot(struct control *control, json_object *arguments, struct error *err)
{
	struct save_thread_hooks hooks = { on_save_progress, on_save_finished, control };
	struct save_request request = { json_get_text(arguments, "path"),
					.parent = json_get_text(arguments, "parent") };
	struct output *output;

	if (!request.path)
		return fail(err, EINVAL, "thaw-snapshot needs a string as its \"path\"");
	if (json_get_flag(arguments, "diff", &request.diff, err) ||
	    json_get_flag(arguments, "live", &request.live, err) ||
	    session_check_idle(control->session, err))
		return -1;
	/* A pipe could block this thread, and /dev/stdout would mean ours and not the client's. */
	if (output_is_stream(request.path))
		return fail(err, EINVAL, "%s is not a regular file; name a file for the snapshot",
			    request.path);
	if (in_use_check(&control->session->files.in_use, request.path, err))
		return -1;
	output = output_create(request.path, err);
	return output ? save_thread_start(&control->session->save_thread, output, &request, &hooks,
					  err) :
			-1;
}

void control_snapshot(void *context, struct qmp_request *request, json_object *arguments)
{
	struct control *control = context;
	struct error err;

	if (start_snapshot(control, arguments, &err))
		qmp_fail(request, "%s", err.message);
	else
		control->saving = request;
}
