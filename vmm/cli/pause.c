/* pause, resume and stop, which differ only in the QMP command that they send. */
#include <string.h>

#include "vmm/cli/control.h"

#define HELP(name, description)                                   \
	"Usage: thaw " name " CONTROL\n"                          \
	"\n" description "\n"                                     \
	"CONTROL is the socket that it was given as --control.\n" \
	"\n"                                                      \
	"Example:\n"                                              \
	"  thaw " name " vm.sock\n"

static int send_command(struct qmp_client *client, const void *verb, struct error *err)
{
	if (qmp_call(client, verb, NULL, NULL, err))
		return -1;
	return strcmp(verb, "quit") != 0 ? 0 : qmp_wait_for_end(client, err);
}

static int run(const struct command *command, int argc, char **argv)
{
	const char *control = NULL;
	const struct argument table[] = { { "CONTROL", .text = &control }, { 0 } };
	const char *verb = command == &pause_command  ? "stop" :
			   command == &resume_command ? "cont" :
							"quit";
	int status = cli_parse(command, argc, argv, table);

	return status == CLI_GO_ON ? cli_with_control(control, send_command, verb) : status;
}

const struct command pause_command = {
	"pause",
	"pause a guest",
	HELP("pause", "Stops a guest's vCPUs until 'thaw resume'."),
	run,
};

const struct command resume_command = {
	"resume",
	"let a paused guest go on",
	HELP("resume", "Lets a guest go on after 'thaw pause'."),
	run,
};

const struct command stop_command = {
	"stop",
	"end a guest",
	HELP("stop", "Ends a guest at once, and waits until its statistics and trace are written."),
	run,
};
