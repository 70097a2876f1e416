#include <signal.h>

#include "vmm/cli/command.h"
#include "vmm/cli/remote.h"
#include "vmm/host/terminal.h"

static const char help[] =
	"Usage: thaw exec CONTROL [OPTION...] -- COMMAND...\n"
	"\n"
	"Runs COMMAND in the guest that was started with --control CONTROL, on our standard input,\n"
	"output and error, and exits with its status. SIGINT and SIGTERM are passed on to it. If we are\n"
	"ended first, so is the command.\n"
	"\n" HELP_COMMAND "\n"
	"Example:\n"
	"  thaw exec vm.sock -- sh -c 'uname -r; wc -l' <notes.txt\n";

/* For the signal handler. */
static struct agent_job *job;

static void on_signal(int number)
{
	int saved_errno = errno;

	if (!job->take_signal(job, number) && number != SIGWINCH)
		terminal_restore_and_die(number);
	errno = saved_errno;
}

/* One that we were started to ignore stays ignored. */
static void pass_signals_to(struct agent_job *taker)
{
	static const int passed[] = { SIGHUP, SIGINT, SIGPIPE, SIGTERM, SIGWINCH };
	struct sigaction action = { .sa_handler = on_signal }, old;

	job = taker;
	for (size_t i = 0; i < ARRAY_SIZE(passed); i++) {
		if (!sigaction(passed[i], NULL, &old) && old.sa_handler != SIG_IGN)
			sigaction(passed[i], &action, NULL);
	}
}

static int run(const struct command *command, int argc, char **argv)
{
	const char *control = NULL;
	static struct command_arguments given; /* a signal may come until we exit */
	const struct argument table[] = {
		{ "CONTROL", .text = &control },
		COMMAND_ARGUMENTS(given, false),
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table);
	struct remote remote;
	unsigned int wait_s;
	struct error err;

	if (status == CLI_GO_ON)
		status = cli_check_command(command, &given, &wait_s);
	if (status != CLI_GO_ON)
		return status;
	remote_init(&remote, control);
	pass_signals_to(&given.command.job);
	status = agent_connect(&remote.agent, wait_s, &err);
	if (!status)
		status = job->run(job, &remote.agent, NULL, &err);
	if (status < 0)
		remote_find_cause(&remote, &err);
	agent_close(&remote.agent);
	guest_command_free(&given.command);
	return status < 0 ? report_error(&err) : status;
}

const struct command exec_command = { "exec", "run a command in a guest", help, run };
