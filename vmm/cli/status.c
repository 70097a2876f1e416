#include <stdio.h>

#include "vmm/cli/control.h"

static const char help[] =
	"Usage: thaw status CONTROL [--json]\n"
	"\n"
	"Prints the state of the guest that was started with --control CONTROL: running, paused,\n"
	"or save-vm while it is being saved. A pool is running, or stopping.\n"
	"\n"
	"  --json   print JSON, with the statistics so far\n"
	"\n"
	"Example:\n"
	"  thaw status vm.sock\n";

static int print_status(struct qmp_client *client, const void *context, struct error *err)
{
	bool json = *(const bool *)context;
	json_object *status, *stats = NULL;
	const char *reason;

	if (qmp_call(client, "query-status", NULL, &status, err))
		return -1;
	reason = json_get_text(status, "thaw-waiting-for");
	if (!json) {
		puts(json_get_text(status, "status") ?: "unknown");
		fflush(stdout);
		if (reason)
			report("the guest is waiting for %s", reason);
	} else if (!qmp_call(client, "thaw-query-stats", NULL, &stats, err)) {
		json_object *all = json_object_new_object();

		json_add_text(all, "status", json_get_text(status, "status") ?: "unknown");
		json_add_text(all, "waiting_for", reason);
		json_object_object_add(all, "stats", stats);
		puts(json_pretty(all));
		json_object_put(all);
	}
	json_object_put(status);
	return json && !stats ? -1 : 0;
}

static int run(const struct command *command, int argc, char **argv)
{
	return cli_run_on_control_with_json(command, argc, argv, print_status);
}

const struct command status_command = { "status", "say whether a guest is running", help, run };
