#include <stdio.h>

#include "vmm/cli/control.h"

static const char help[] =
	"Usage: thaw rewind CONTROL [--to SNAPSHOT] [--json]\n"
	"\n"
	"Puts a guest back to where it was restored or forked, in place. All that it has done since is\n"
	"lost, and its connections are reset. CONTROL is its --name, or its --control socket.\n"
	"\n"
	"  --to SNAPSHOT   go to that snapshot of the guest instead, be it earlier or later\n" HELP_DIGEST
	"  --json          print how long it took, and for how many pages\n"
	"\n"
	"Example:\n"
	"  thaw rewind vm.sock\n";

struct wish {
	const char *path;
	struct pin pin;
	bool json;
};

static int talk(struct qmp_client *client, const void *context, struct error *err)
{
	const struct wish *wish = context;
	json_object *arguments = cli_describe_snapshot(wish->path, &wish->pin, err), *result;

	if (!arguments || qmp_call(client, "thaw-rewind", arguments, &result, err))
		return -1;
	if (wish->json)
		puts(json_pretty(result));
	json_object_put(result);
	return 0;
}

static int run(const struct command *command, int argc, char **argv)
{
	const char *control = NULL;
	struct wish wish = { 0 };
	const struct argument table[] = {
		{ "CONTROL", .text = &control },
		{ "to", .text = &wish.path },
		{ "digest", .pin = &wish.pin },
		{ "json", .flag = &wish.json },
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table);

	if (status == CLI_GO_ON && wish.pin.is_set && !wish.path)
		return cli_usage_error(command, "--digest goes with --to");
	return status == CLI_GO_ON ? cli_with_control(control, talk, &wish) : status;
}

const struct command rewind_command = { "rewind", "put a guest back to a snapshot", help, run };
