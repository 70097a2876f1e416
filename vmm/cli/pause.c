#include "vmm/cli/control.h"

static const char help[] = "Usage: thaw pause CONTROL\n"
			   "\n"
			   "Stops a guest's vCPUs until 'thaw resume'.\n"
			   "CONTROL is the socket that it was given as --control.\n"
			   "\n"
			   "Example:\n"
			   "  thaw pause vm.sock\n";

static int talk(struct qmp_client *client, const void *context, struct error *err)
{
	return qmp_call(client, "stop", NULL, NULL, err);
}

static int run(const struct command *command, int argc, char **argv)
{
	return cli_run_on_control(command, argc, argv, talk);
}

const struct command pause_command = { "pause", "pause a guest", help, run };
