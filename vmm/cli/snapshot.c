#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "vmm/cli/control.h"

static const char help[] =
	"Usage: thaw snapshot CONTROL -o OUT\n"
	"\n"
	"Saves the guest that was started with --control CONTROL. It stands still while it is\n"
	"written, and then goes on as it was, whether or not the save worked.\n"
	"\n"
	"  -o, --output OUT   the snapshot; it appears whole or not at all\n"
	"\n"
	"Example:\n"
	"  thaw snapshot vm.sock -o app.thaw\n";

/* The VM has a current folder of its own. */
static json_object *path_argument(const char *path, struct error *err)
{
	char *folder = *path == '/' ? NULL : get_current_dir_name(), *absolute = NULL;
	json_object *arguments = NULL;

	if (*path != '/' && (!folder || asprintf(&absolute, "%s/%s", folder, path) < 0)) {
		error_set_errno(err, "cannot find the current folder");
	} else {
		arguments = json_object_new_object();
		json_add_text(arguments, "path", absolute ?: path);
		free(absolute);
	}
	free(folder);
	return arguments;
}

static int save(struct qmp_client *client, const void *context, struct error *err)
{
	const char *path = context;
	json_object *arguments, *reply;
	struct snapshot_totals totals = { 0 };
	struct meter meter;
	int result;

	if (output_is_stream(path))
		return fail(err, EINVAL, "%s is not a regular file; name a file for the snapshot",
			    path);
	arguments = path_argument(path, err);
	if (!arguments)
		return -1;
	client->progress = meter_start(&meter, "saving");
	result = qmp_call(client, "thaw-snapshot", arguments, &reply, err);
	meter_stop(&meter);
	client->progress = (struct progress){ 0 };
	if (result)
		return -1;
	totals.file_bytes = json_get_count(reply, "file_bytes");
	totals.data_pages = json_get_count(reply, "data_pages");
	totals.bad_pages = json_get_count(reply, "bad_pages");
	json_object_put(reply);
	report_saved(path, &totals);
	return 0;
}

static int run(const struct command *command, int argc, char **argv)
{
	const char *control = NULL, *output = NULL;
	const struct argument table[] = {
		{ "CONTROL", .text = &control },
		{ "output", .letter = 'o', .text = &output, .required = true },
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table);

	return status == CLI_GO_ON ? cli_with_control(control, save, output) : status;
}

const struct command snapshot_command = { "snapshot", "save a running guest", help, run };
