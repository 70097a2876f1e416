/* What the subcommands that use a control socket do alike. */
#include "vmm/cli/control.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "snapshot-format/storage/url.h"

int cli_with_control(const char *path, control_talk *talk, const void *context)
{
	struct qmp_client client;
	struct error err;
	int result;

	if (qmp_connect(&client, path, &err))
		return report_error(&err);
	result = talk(&client, context, &err);
	qmp_disconnect(&client);
	return result ? report_error(&err) : EXIT_SUCCESS;
}

int cli_run_on_control(const struct command *command, int argc, char **argv, control_talk *talk)
{
	const char *control = NULL;
	const struct argument table[] = { { "CONTROL", .text = &control }, { 0 } };
	int status = cli_parse(command, argc, argv, table);

	return status == CLI_GO_ON ? cli_with_control(control, talk, NULL) : status;
}

int cli_run_on_control_with_json(const struct command *command, int argc, char **argv,
				 control_talk *talk)
{
	const char *control = NULL;
	bool json = false;
	const struct argument table[] = {
		{ "CONTROL", .text = &control },
		{ "json", .flag = &json },
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table);

	return status == CLI_GO_ON ? cli_with_control(control, talk, &json) : status;
}

int cli_add_path(json_object *arguments, const char *key, const char *path, struct error *err)
{
	bool relative = *path != '/' && !url_is_remote(path);
	char *folder = relative ? get_current_dir_name() : NULL, *absolute = NULL;
	int result = 0;

	if (relative && (!folder || asprintf(&absolute, "%s/%s", folder, path) < 0)) {
		result = fail_errno(err, "cannot find the current folder");
	} else {
		json_add_text(arguments, key, absolute ?: path);
		free(absolute);
	}
	free(folder);
	return result;
}

json_object *cli_describe_snapshot(const char *path, const struct pin *pin, struct error *err)
{
	json_object *arguments = json_object_new_object();

	if (pin->is_set)
		json_add_text(arguments, "digest", digest_format(&pin->digest).text);
	if (!path || !cli_add_path(arguments, "path", path, err))
		return arguments;
	json_object_put(arguments);
	return NULL;
}

int cli_call_with_meter(struct qmp_client *client, const char *command, json_object *arguments,
			const char *label, json_object **result, struct error *err)
{
	struct meter meter;
	int status;

	client->progress = meter_start(&meter, label);
	status = qmp_call(client, command, arguments, result, err);
	meter_stop(&meter);
	client->progress = (struct progress){ 0 };
	return status;
}
