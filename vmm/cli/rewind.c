#include <stdio.h>

#include "vmm/cli/control.h"

static const char help[] =
	"Usage: thaw rewind CONTROL [--json]\n"
	"\n"
	"Puts a guest back to the snapshot that it was restored from, in place. All that it has done\n"
	"since is lost, and its connections are reset. CONTROL is the socket that 'thaw restore' was\n"
	"given as --control.\n"
	"\n"
	"  --json   print how long it took, and for how many pages\n"
	"\n"
	"Example:\n"
	"  thaw rewind vm.sock\n";

static int talk(struct qmp_client *client, const void *context, struct error *err)
{
	json_object *result;

	if (qmp_call(client, "thaw-rewind", NULL, &result, err))
		return -1;
	if (*(const bool *)context)
		puts(json_pretty(result));
	json_object_put(result);
	return 0;
}

static int run(const struct command *command, int argc, char **argv)
{
	return cli_run_on_control_with_json(command, argc, argv, talk);
}

const struct command rewind_command = { "rewind", "put a guest back to its snapshot", help, run };
