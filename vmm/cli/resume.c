#include "vmm/cli/control.h"

static const char help[] = "Usage: thaw resume CONTROL\n"
			   "\n"
			   "Lets a guest go on after 'thaw pause'.\n"
			   "CONTROL is the socket that it was given as --control.\n"
			   "\n"
			   "Example:\n"
			   "  thaw resume vm.sock\n";

static int talk(struct qmp_client *client, const void *context, struct error *err)
{
	return qmp_call(client, "cont", NULL, NULL, err);
}

static int run(const struct command *command, int argc, char **argv)
{
	return cli_run_on_control(command, argc, argv, talk);
}

const struct command resume_command = { "resume", "let a paused guest go on", help, run };
