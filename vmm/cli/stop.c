#include "vmm/cli/control.h"

static const char help[] =
	"Usage: thaw stop CONTROL\n"
	"\n"
	"Ends a guest at once, and waits until its statistics and trace are written.\n"
	"CONTROL is the socket that it was given as --control.\n"
	"\n"
	"Example:\n"
	"  thaw stop vm.sock\n";

static int talk(struct qmp_client *client, const void *context, struct error *err)
{
	if (qmp_call(client, "quit", NULL, NULL, err))
		return -1;
	return qmp_wait_for_end(client, err);
}

static int run(const struct command *command, int argc, char **argv)
{
	return cli_run_on_control(command, argc, argv, talk);
}

const struct command stop_command = { "stop", "end a guest", help, run };
