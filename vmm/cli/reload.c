#include "vmm/cli/control.h"

static const char help[] =
	"Usage: thaw reload CONTROL [SNAPSHOT] [--digest sha256:HEX]\n"
	"\n"
	"Changes the snapshot of a pool, with no failed request. Without SNAPSHOT, the pool opens the\n"
	"same path again. The old guests serve until the new ones are ready, and then finish their\n"
	"requests. If the new ones cannot start, nothing changes, and this says why.\n"
	"\n" HELP_DIGEST "\n"
	"Example:\n"
	"  thaw reload pool.sock app-2.thaw\n";

struct wish {
	const char *path;
	struct pin pin;
};

static int talk(struct qmp_client *client, const void *context, struct error *err)
{
	const struct wish *wish = context;
	json_object *arguments = cli_describe_snapshot(wish->path, &wish->pin, err);

	return arguments ? qmp_call(client, "thaw-reload", arguments, NULL, err) : -1;
}

static int run(const struct command *command, int argc, char **argv)
{
	const char *control = NULL;
	struct wish wish = { 0 };
	const struct argument table[] = {
		{ "CONTROL", .text = &control },
		{ "SNAPSHOT", .text = &wish.path, .optional = true },
		{ "digest", .pin = &wish.pin },
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table);

	return status == CLI_GO_ON ? cli_with_control(control, talk, &wish) : status;
}

const struct command reload_command = { "reload", "change the snapshot of a pool", help, run };
