#include "vmm/cli/control.h"

static const char help[] =
	"Usage: thaw reload CONTROL [SNAPSHOT]\n"
	"\n"
	"Changes the snapshot of a pool, with no failed request. Without SNAPSHOT, the pool opens the\n"
	"same path again. The old guests serve until the new ones are ready, and then finish their\n"
	"requests. If the new ones cannot start, nothing changes, and this says why.\n"
	"\n"
	"Example:\n"
	"  thaw reload pool.sock app-2.thaw\n";

static int talk(struct qmp_client *client, const void *path, struct error *err)
{
	json_object *arguments = json_object_new_object();

	if (path && cli_add_path(arguments, "path", path, err)) {
		json_object_put(arguments);
		return -1;
	}
	return qmp_call(client, "thaw-reload", arguments, NULL, err);
}

static int run(const struct command *command, int argc, char **argv)
{
	const char *control = NULL, *path = NULL;
	const struct argument table[] = {
		{ "CONTROL", .text = &control },
		{ "SNAPSHOT", .text = &path, .optional = true },
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table);

	return status == CLI_GO_ON ? cli_with_control(control, talk, path) : status;
}

const struct command reload_command = { "reload", "change the snapshot of a pool", help, run };
