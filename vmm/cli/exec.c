#include <signal.h>
#include <string.h>
#include <unistd.h>

#include "vmm/cli/command.h"
#include "vmm/cli/control.h"
#include "vmm/host/console.h"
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

struct remote {
	struct agent agent;
	const char *control;
	bool stall_reported;
	uint64_t request_number; /* 0 unless it is a pool's */
};

/* A quiet command is nothing to remark on, unless the whole guest is being held up. */
static void on_silence(struct agent *agent)
{
	struct remote *remote = container_of(agent, struct remote, agent);
	struct qmp_client client;
	struct error ignored;
	json_object *status;

	if (remote->stall_reported || qmp_connect(&client, remote->control, &ignored))
		return;
	if (!qmp_call(&client, "query-status", NULL, &status, &ignored)) {
		const char *reason = json_get_text(status, "thaw-waiting-for");

		remote->stall_reported = reason && !strcmp(reason, CONSOLE_STALL);
		if (remote->stall_reported)
			report("the guest is waiting for %s", reason);
		json_object_put(status);
	}
	qmp_disconnect(&client);
}

/* Connects anew each time, so that a long command does not take up one of the socket's places. */
static int attach(struct agent *agent, int fd, struct error *err)
{
	struct remote *remote = container_of(agent, struct remote, agent);
	json_object *status = NULL, *reply = NULL;
	struct qmp_client client;
	int result = qmp_connect(&client, remote->control, err);

	if (!result) {
		result = qmp_call(&client, "query-status", NULL, &status, err);
		if (!result && !strcmp(json_get_text(status, "status") ?: "", "paused"))
			result = fail(err, EAGAIN,
				      "the guest is paused; start it with 'thaw resume'");
		client.stream.fd_to_send = fd;
		if (!result)
			result = qmp_call(&client, "thaw-vsock-attach", NULL, &reply, err);
		remote->request_number = json_get_count(reply, "request");
		json_object_put(reply);
		json_object_put(status);
		qmp_disconnect(&client);
	}
	close(fd);
	return result;
}

/* A connection that is cut cannot say why, so the pool is asked. */
static void find_cause(const struct remote *remote, struct error *err)
{
	json_object *arguments, *reply;
	struct qmp_client client;
	struct error ignored;

	if (err->code != ECONNRESET || !remote->request_number ||
	    qmp_connect(&client, remote->control, &ignored))
		return;
	arguments = json_object_new_object();
	json_add_count(arguments, "request", remote->request_number);
	if (!qmp_call(&client, "thaw-query-request", arguments, &reply, &ignored)) {
		if (json_get_text(reply, "failure"))
			error_set(err, EIO, "%s", json_get_text(reply, "failure"));
		json_object_put(reply);
	}
	qmp_disconnect(&client);
}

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
	struct remote remote = { .agent = {
					 .attach = attach, .on_silence = on_silence, .fd = -1 } };
	static struct command_arguments given; /* a signal may come until we exit */
	const struct argument table[] = {
		{ "CONTROL", .text = &remote.control },
		COMMAND_ARGUMENTS(given, false),
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table);
	unsigned int wait_s;
	struct error err;

	if (status == CLI_GO_ON)
		status = cli_check_command(command, &given, &wait_s);
	if (status != CLI_GO_ON)
		return status;
	pass_signals_to(&given.command.job);
	status = agent_connect(&remote.agent, wait_s, &err);
	if (!status)
		status = job->run(job, &remote.agent, NULL, &err);
	if (status < 0)
		find_cause(&remote, &err);
	agent_close(&remote.agent);
	guest_command_free(&given.command);
	return status < 0 ? report_error(&err) : status;
}

const struct command exec_command = { "exec", "run a command in a guest", help, run };
