#include <stdio.h>
#include <string.h>

#include "vmm/cli/control.h"
#include "vmm/cli/transfer.h"

static const char help[] =
	"Usage: thaw migrate CONTROL ADDRESS [OPTION...]\n"
	"\n"
	"Moves the guest that was started with --control CONTROL to a 'thaw receive' at ADDRESS, which\n"
	"is HOST:PORT or a Unix socket. The guest runs there at once, and its memory follows. If this\n"
	"fails before that switch, the guest goes on where it was. To interrupt us does not stop it.\n"
	"\n"
	"  --precopy           send all memory once first, while the guest still runs here\n" HELP_TRANSFER
	"  --json              print the times and the counts of pages\n"
	"\n"
	"Example:\n"
	"  thaw migrate vm.sock 192.0.2.7:4444 --key migration.key\n";

struct request {
	struct transfer_arguments given;
	struct endpoint endpoint;
	unsigned int outage_limit_s;
	bool precopy, json;
};

static void on_phase(struct qmp_client *client, const char *phase)
{
	bool interrupted = !strcmp(phase, "interrupted");

	if (interrupted != client->interrupted)
		report(interrupted ?
			       "the link is down; the guest will wait if it needs a page that has not arrived" :
			       "the link is back");
	client->interrupted = interrupted;
}

static int migrate(struct qmp_client *client, const void *context, struct error *err)
{
	const struct request *request = context;
	json_object *arguments = json_object_new_object(), *reply;

	json_add_text(arguments, "address", request->given.address);
	json_add_flag(arguments, "plain", request->given.plain);
	json_add_flag(arguments, "precopy", request->precopy);
	json_add_count(arguments, "outage-limit", request->outage_limit_s);
	if ((request->endpoint.path &&
	     cli_add_path(arguments, "address", request->endpoint.path, err)) ||
	    (request->given.key && cli_add_path(arguments, "key", request->given.key, err))) {
		json_object_put(arguments);
		return -1;
	}
	client->on_phase = on_phase;
	if (cli_call_with_meter(client, "thaw-migrate", arguments, "sending", &reply, err))
		return -1;
	if (request->json)
		puts(json_pretty(reply));
	else
		report("the guest is at %s; it stood still for %.0f ms, of %.0f ms in all",
		       request->given.address,
		       json_object_get_double(json_object_object_get(reply, "downtime_ms")),
		       json_object_get_double(json_object_object_get(reply, "total_ms")));
	json_object_put(reply);
	return 0;
}

static int run(const struct command *command, int argc, char **argv)
{
	struct request request = { 0 };
	const char *control = NULL;
	const struct argument table[] = {
		{ "CONTROL", .text = &control },
		TRANSFER_ARGUMENTS(request.given),
		{ "precopy", .flag = &request.precopy },
		{ "json", .flag = &request.json },
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table);

	if (status == CLI_GO_ON)
		status = cli_parse_transfer(command, &request.given, &request.endpoint,
					    &request.outage_limit_s);
	return status == CLI_GO_ON ? cli_with_control(control, migrate, &request) : status;
}

const struct command migrate_command = { "migrate", "move a running guest to another host", help,
					 run };
