#include <stdlib.h>

#include "vmm/cli/control.h"
#include "vmm/session/session.h"

static const char help[] =
	"Usage: thaw snapshot CONTROL -o OUT [--diff] [--live]\n"
	"\n"
	"Saves the guest that was started with --control CONTROL. It stands still while it is\n"
	"written, and then goes on as it was, whether or not the save worked.\n"
	"\n"
	"  -o, --output OUT    the snapshot; it appears whole or not at all\n"
	"  --diff              store only what has changed since the guest was last saved or restored\n"
	"  --parent SNAPSHOT   with --diff: where that snapshot is now, if it has moved\n"
	"  --live              pause the guest only for a moment, and write while it runs\n"
	"\n"
	"Example:\n"
	"  thaw snapshot vm.sock -o app.thaw\n";

static int save(struct qmp_client *client, const void *context, struct error *err)
{
	const struct save_request *request = context;
	json_object *arguments = json_object_new_object(), *reply;
	struct snapshot_totals totals = { 0 };

	if (cli_add_path(arguments, "path", request->path, err) ||
	    (request->parent && cli_add_path(arguments, "parent", request->parent, err))) {
		json_object_put(arguments);
		return -1;
	}
	/* A VM of an older release knows neither. */
	if (request->diff)
		json_add_flag(arguments, "diff", true);
	if (request->live)
		json_add_flag(arguments, "live", true);
	if (cli_call_with_meter(client, "thaw-snapshot", arguments, "saving", &reply, err))
		return -1;
	totals.file_bytes = json_get_count(reply, "file_bytes");
	totals.data_pages = json_get_count(reply, "data_pages");
	totals.bad_pages = json_get_count(reply, "bad_pages");
	totals.damaged_pages = json_get_count(reply, "damaged_pages");
	report_saved(request->path, &totals);
	if (json_get_text(reply, "note"))
		report("%s", json_get_text(reply, "note"));
	if (json_object_object_get(reply, "holds_secrets"))
		report("%s " HOLDS_SECRETS, request->path);
	json_object_put(reply);
	return 0;
}

static int run(const struct command *command, int argc, char **argv)
{
	struct save_request request = { 0 };
	const char *control = NULL;
	const struct argument table[] = {
		{ "CONTROL", .text = &control },
		{ "output", .letter = 'o', .text = &request.path, .required = true },
		{ "diff", .flag = &request.diff },
		{ "parent", .text = &request.parent },
		{ "live", .flag = &request.live },
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table);

	if (status != CLI_GO_ON)
		return status;
	if (request.parent && !request.diff)
		return cli_usage_error(command, "--parent goes with --diff");
	if (output_is_stream(request.path)) {
		report("%s is not a regular file; name a file for the snapshot", request.path);
		return EXIT_FAILURE;
	}
	return cli_with_control(control, save, &request);
}

const struct command snapshot_command = { "snapshot", "save a running guest", help, run };
