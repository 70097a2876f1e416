#include "vmm/pool/pool.h"

#include "vmm/cli/guest.h"

#define DEFAULT_MAX   16
#define MAX_GUESTS    1024
#define MAX_QUEUE     65536
#define MAX_TIMEOUT_S 86400

static const char help[] =
	"Usage: thaw pool SNAPSHOT [--publish PORT:GUEST_PORT] [--control SOCKET] [OPTION...]\n"
	"\n"
	"Keeps guests restored and ready. Each connection to a published port, and each 'thaw exec',\n"
	"gets one that nobody has used, which is rewound afterwards. SIGTERM and 'thaw stop' finish\n"
	"the requests under way.\n"
	"\n" HELP_PUBLISH
	"  --control SOCKET    listen for 'thaw exec', 'thaw status' and 'thaw stop'\n"
	"  --size N            how many guests to keep ready (default 2)\n"
	"  --max N             how many there may be in all (default 16, at most 1024)\n"
	"  --queue N           how many more requests may wait (default 128); the rest are refused\n"
	"  --timeout SECONDS   how long a request may wait, and then have its guest (default 60)\n"
	"  --fresh             start a new process for each request, and use no guest twice\n" HELP_KEEP
	"  -e, --env NAME=VALUE\n"
	"                      set a variable in each guest; NAME alone passes ours on; may be repeated\n" HELP_SECRET
		HELP_WAKE_LIMIT
	"  --private           do not fill or map the cache of pages that clones share\n"
	"  --disk IMAGE        where the guest's next disk is now; no guest writes to the image\n"
	"  --net user          let each guest make connections to the outside\n"
	"  --console FILE      add the output of the guests' consoles to FILE\n"
	"  -d, --detach        go on in the background once they are ready, and print the process id\n" HELP_PARENT
		HELP_NO_SECCOMP "\n"
	"Example:\n"
	"  thaw pool app.thaw --publish 8080:80 --size 4 --max 32\n";

struct numbers {
	const char *size, *max, *queue, *timeout;
};

static int parse_sizes(const struct command *command, const struct numbers *given,
		       struct pool_options *options)
{
	options->max = DEFAULT_MAX;
	if (cli_parse_count(command, "size", given->size ?: "2", MAX_GUESTS, &options->size) !=
	    CLI_GO_ON)
		return EXIT_USAGE;
	if (given->max &&
	    cli_parse_count(command, "max", given->max, MAX_GUESTS, &options->max) != CLI_GO_ON)
		return EXIT_USAGE;
	if (!given->max)
		options->max = MAX(options->max, options->size);
	else if (!given->size)
		options->size = MIN(options->size, options->max);
	if (options->size > options->max)
		return cli_usage_error(command,
				       "--max counts every guest, so it is at least --size");
	return CLI_GO_ON;
}

static int parse_limits(const struct command *command, const struct numbers *given,
			struct pool_options *options)
{
	uint64_t queue;

	if (!parse_number(given->queue ?: "128", &queue) || queue > MAX_QUEUE)
		return cli_usage_error(command, "--queue takes a number from 0 to %d, not '%s'",
				       MAX_QUEUE, given->queue);
	options->queue = queue;
	return cli_parse_count(command, "timeout", given->timeout ?: "60", MAX_TIMEOUT_S,
			       &options->timeout_s);
}

static int check_guests(const struct command *command, struct session_arguments *given,
			const char *snapshot)
{
	int status = cli_check_session(command, given, &snapshot, 1);
	struct disk_options *disks = given->options.vm.devices.disks;

	if (status != CLI_GO_ON)
		return status;
	if (!given->options.control && !given->publish.count)
		return cli_usage_error(
			command, "nothing could reach the guests; give --publish or --control");
	for (size_t i = 0; i < given->options.vm.devices.net_count; i++) {
		if (given->options.vm.devices.nets[i].kind == NET_TAP)
			return cli_usage_error(
				command,
				"the guests of a pool cannot share a tap; give --net user or --net none");
	}
	for (size_t i = 0; i < MAX_DISKS; i++) {
		if (disks[i].mode == DISK_WRITABLE)
			return cli_usage_error(
				command,
				"the guests of a pool share their disks, so leave out ,rw");
		disks[i].mode = disks[i].mode ?: DISK_UNWRITTEN;
	}
	return CLI_GO_ON;
}

static int run(const struct command *command, int argc, char **argv)
{
	struct session_arguments given = { .restoring = true, .clones = true };
	struct pool_options options = { 0 };
	struct text_list parents = { 0 };
	struct numbers numbers = { 0 };
	const struct argument table[] = {
		{ "SNAPSHOT", .text = &options.snapshot },
		{ "control", .text = &given.options.control },
		{ "size", .text = &numbers.size },
		{ "max", .text = &numbers.max },
		{ "queue", .text = &numbers.queue },
		{ "timeout", .text = &numbers.timeout },
		{ "keep", .text = &given.keep },
		{ "fresh", .flag = &options.fresh },
		{ "private", .flag = &options.private },
		{ "disk", .list = &given.devices.disks },
		{ "net", .list = &given.devices.nets },
		{ "console", .text = &given.options.console },
		{ "parent", .list = &parents },
		{ "no-seccomp", .flag = &given.options.vm.no_seccomp },
		{ "env", .list = &given.task.variables, .letter = 'e' },
		{ "secret", .list = &given.secrets },
		{ "wake-limit", .text = &given.wake_limit },
		SERVICE_ARGUMENTS(given),
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table);

	if (status == CLI_GO_ON)
		status = check_guests(command, &given, options.snapshot);
	options.guest = given.options.vm;
	options.console = given.options.console ?: "/dev/null";
	options.control = given.options.control;
	options.publish = given.options.publish;
	options.detach = given.options.detach;
	options.guest.chain = cli_parents(&parents);
	if (status == CLI_GO_ON)
		status = parse_sizes(command, &numbers, &options);
	if (status == CLI_GO_ON)
		status = parse_limits(command, &numbers, &options);
	if (status == CLI_GO_ON)
		status = pool_run(&options);
	clone_settings_free(&given.settings);
	return status;
}

const struct command pool_command = { "pool", "give each request an unused guest", help, run };
