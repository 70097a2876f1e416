#include "vmm/cli/guest.h"
#include "vmm/cli/transfer.h"
#include "vmm/core/migration/arrival.h"

static const char help[] =
	"Usage: thaw receive ADDRESS [OPTION...] [-- COMMAND...]\n"
	"\n"
	"Waits at ADDRESS, which is HOST:PORT or a Unix socket, for 'thaw migrate' to send a guest, and\n"
	"runs it.\n"
	"\n" HELP_TRANSFER "  --disk, --net       as for 'thaw restore'\n" HELP_SESSION "\n"
	"Example:\n"
	"  thaw receive 0.0.0.0:4444 --key migration.key --control vm.sock\n";

static int receive(struct arrival *arrival, struct session_options *options)
{
	struct session session;
	struct error err;
	bool failed;
	int status;

	options->vm.agent.irreplaceable = options->vm.agent.is_no_clone = true;
	failed = session_open(&session, options, "migration", &err) ||
		 arrival_receive(arrival, &session.vm, &err);
	status = failed ? report_error(&err) : vm_run(&session.vm);
	arrival_close(arrival, failed ? &err : NULL);
	session_close(&session);
	return status;
}

static int run(const struct command *command, int argc, char **argv)
{
	struct session_arguments given = { .restoring = true };
	struct transfer_arguments transfer = { 0 };
	const struct argument table[] = { TRANSFER_ARGUMENTS(transfer),
					  SESSION_ARGUMENTS(given),
					  { 0 } };
	int status = cli_parse(command, argc, argv, table);
	struct arrival arrival = { 0 };
	struct error err;

	if (status == CLI_GO_ON)
		status = cli_parse_transfer(command, &transfer, &arrival.endpoint,
					    &arrival.outage_limit_s);
	if (status == CLI_GO_ON)
		status = cli_check_session(command, &given,
					   (const char *[]){ transfer.key, arrival.endpoint.path },
					   2);
	if (status != CLI_GO_ON)
		return status;
	if (transfer.key && key_read(&arrival.endpoint.key, transfer.key, &err))
		status = report_error(&err);
	else
		status = receive(&arrival, &given.options);
	guest_command_free(&given.task.command);
	return status;
}

const struct command receive_command = { "receive", "wait for a guest from another host", help,
					 run };
