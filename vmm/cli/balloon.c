#include <inttypes.h>
#include <stdio.h>

#include "vmm/cli/control.h"

static const char help[] =
	"Usage: thaw balloon CONTROL [SIZE]\n"
	"\n"
	"Asks the guest that was started with --control CONTROL to make do with SIZE of its RAM, and\n"
	"to give up the rest. With no SIZE, prints how much it has now.\n"
	"\n"
	"Example:\n"
	"  thaw balloon vm.sock 256M\n";

static int talk(struct qmp_client *client, const void *context, struct error *err)
{
	uint64_t size_bytes = *(const uint64_t *)context;
	json_object *object;

	if (size_bytes) {
		object = json_object_new_object();
		json_add_count(object, "value", size_bytes);
		return qmp_call(client, "balloon", object, NULL, err);
	}
	if (qmp_call(client, "query-balloon", NULL, &object, err))
		return -1;
	printf("%" PRIu64 "M\n", json_get_count(object, "actual") / MIB);
	json_object_put(object);
	return 0;
}

static int run(const struct command *command, int argc, char **argv)
{
	const char *control = NULL, *size = NULL;
	const struct argument table[] = {
		{ "CONTROL", .text = &control },
		{ "SIZE", .text = &size, .optional = true },
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table);
	uint64_t size_bytes = 0;

	if (status == CLI_GO_ON && size && (!parse_size(size, &size_bytes) || size_bytes < MIB))
		status = cli_usage_error(
			command, "SIZE has a unit, as in 256M, and '%s' is no such size", size);
	size_bytes = MIN(size_bytes, INT64_MAX);
	return status == CLI_GO_ON ? cli_with_control(control, talk, &size_bytes) : status;
}

const struct command balloon_command = { "balloon", "take RAM back from a guest", help, run };
