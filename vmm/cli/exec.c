#include <string.h>
#include <unistd.h>

#include "vmm/cli/control.h"
#include "vmm/cli/guest.h"

static const char help[] =
	"Usage: thaw exec CONTROL [--wait SECONDS] -- COMMAND...\n"
	"\n"
	"Runs COMMAND in the guest that was started with --control CONTROL, on our standard input,\n"
	"output and error, and exits with its status. If we are ended first, so is the command.\n"
	"\n"
	"  --wait SECONDS   how long to wait for the guest's agent to start (default 60)\n"
	"\n"
	"Example:\n"
	"  thaw exec vm.sock -- sh -c 'uname -r; wc -l' <notes.txt\n";

struct remote {
	struct agent agent;
	const char *control;
	bool stall_reported;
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
	struct qmp_client client;
	json_object *status = NULL;
	int result = qmp_connect(&client, container_of(agent, struct remote, agent)->control, err);

	if (!result) {
		result = qmp_call(&client, "query-status", NULL, &status, err);
		if (!result && !strcmp(json_get_text(status, "status") ?: "", "paused"))
			result = fail(err, EAGAIN,
				      "the guest is paused; start it with 'thaw resume'");
		client.stream.fd_to_send = fd;
		if (!result)
			result = qmp_call(&client, "thaw-vsock-attach", NULL, NULL, err);
		json_object_put(status);
		qmp_disconnect(&client);
	}
	close(fd);
	return result;
}

static int run(const struct command *command, int argc, char **argv)
{
	struct remote remote = { .agent = {
					 .attach = attach, .on_silence = on_silence, .fd = -1 } };
	char *const *words = NULL;
	const char *wait = NULL;
	const struct argument table[] = {
		{ "CONTROL", .text = &remote.control },
		{ "wait", .text = &wait },
		{ "COMMAND", .rest = &words },
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table);
	unsigned int wait_s;
	struct error err;

	if (status == CLI_GO_ON)
		status = cli_check_command(command, words, wait, &wait_s);
	if (status != CLI_GO_ON)
		return status;
	status = agent_connect(&remote.agent, wait_s, &err);
	if (!status)
		status = agent_run(&remote.agent, words, 0, &err);
	agent_close(&remote.agent);
	return status < 0 ? report_error(&err) : status;
}

const struct command exec_command = { "exec", "run a command in a guest", help, run };
