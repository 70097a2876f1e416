#include "vmm/pool/pool.h"

#include <string.h>

#include "vmm/cli/guest.h"

#define DEFAULT_MAX   16
#define MAX_GUESTS    1024
#define MAX_QUEUE     65536
#define MAX_TIMEOUT_S 86400

static const char help[] =
	"Usage: thaw pool SNAPSHOT [--http PORT:GUEST_PORT] [--control SOCKET] [OPTION...]\n"
	"\n"
	"Keeps guests restored and ready. Each HTTP request, each connection to a published port and\n"
	"each 'thaw exec' gets one that nobody has used, which is rewound afterwards. SIGTERM and\n"
	"'thaw stop' finish the requests under way. SIGHUP reopens the logs.\n"
	"\n"
	"  --http [ADDRESS:]PORT:GUEST_PORT\n"
	"                      as --publish, but give a guest to each HTTP request, and none to a\n"
	"                      connection that is idle\n" HELP_PUBLISH
	"  --health PATH       where --http says whether the pool is well (default /.thaw/health)\n"
	"  --metrics [ADDRESS:]PORT\n"
	"                      serve /metrics for Prometheus\n"
	"  --control SOCKET    listen for 'thaw exec', 'thaw status', 'thaw reload' and 'thaw stop'\n" HELP_NAME
	"  --size N            how many guests to keep ready (default 2); with 0, a request starts one\n"
	"  --idle SECONDS      give up all guests and the cache after so long without a request\n"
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
	"  --access-log FILE   add a line to FILE for each request of --http\n"
	"  --log-format FORMAT\n"
	"                      of both logs: text (the default) or json\n"
	"  --linger SECONDS    how long a guest runs on after its answer, to log it (default 0.05)\n"
	"  -d, --detach        go on in the background once they are ready, and print the process id\n" HELP_CHAIN
		HELP_NO_SECCOMP "\n"
	"Example:\n"
	"  thaw pool app.thaw --http 8080:80 --size 4 --max 32\n";

struct numbers {
	const char *size, *max, *queue, *timeout, *idle, *linger;
};

struct web_arguments {
	struct text_list http;
	const char *metrics, *log_format;
};

static int parse_sizes(const struct command *command, const struct numbers *given,
		       struct pool_options *options)
{
	uint64_t size;

	if (!parse_number(given->size ?: "2", &size) || size > MAX_GUESTS)
		return cli_usage_error(command, "--size takes a number from 0 to %d, not '%s'",
				       MAX_GUESTS, given->size);
	options->size = size;
	options->max = DEFAULT_MAX;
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
	if (given->idle && (!parse_duration(given->idle, &options->idle_ns) || !options->idle_ns))
		return cli_usage_error(command,
				       "--idle takes seconds above 0, such as 30 or 5m, not '%s'",
				       given->idle);
	if (!parse_duration(given->linger ?: "0.05", &options->linger_ns))
		return cli_usage_error(command,
				       "--linger takes seconds, such as 0, 0.5 or 200ms, not '%s'",
				       given->linger);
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

static int parse_web(const struct command *command, const struct web_arguments *given,
		     struct pool_options *options)
{
	static const char *const formats[] = { "text", "json", NULL };
	int format = cli_parse_choice(given->log_format ?: "text", formats);
	struct error err;

	if (!options->control && !options->ports.count && !given->http.count)
		return cli_usage_error(
			command,
			"nothing could reach the guests; give --publish or --control, or --http for a web server");
	if (cli_parse_ports(command, PORT_HTTP, &given->http, &options->ports) != CLI_GO_ON)
		return EXIT_USAGE;
	if (given->metrics && port_list_add(&options->ports, PORT_METRICS, given->metrics, &err))
		return cli_usage_error(command, "%s", err.message);
	if (*options->health_path != '/' || strpbrk(options->health_path, "? \t"))
		return cli_usage_error(command, "--health takes a path such as /healthz, not '%s'",
				       options->health_path);
	if (options->access_log && !given->http.count)
		return cli_usage_error(command, "--access-log lists HTTP requests, so give --http");
	if (format < 0)
		return cli_usage_error(command, "--log-format takes text or json, not '%s'",
				       given->log_format);
	if (given->log_format && !options->console && !options->access_log)
		return cli_usage_error(
			command, "--log-format needs a log, so give --console or --access-log");
	options->logs_json = format;
	return CLI_GO_ON;
}

static int run(const struct command *command, int argc, char **argv)
{
	struct session_arguments given = { .restoring = true, .clones = true };
	struct pool_options options = { 0 };
	struct web_arguments web = { 0 };
	struct chain_arguments chain = { 0 };
	struct numbers numbers = { 0 };
	const struct argument table[] = {
		{ "SNAPSHOT", .text = &options.snapshot },
		{ "control", .text = &given.options.control },
		{ "name", .text = &given.name_text },
		{ "size", .text = &numbers.size },
		{ "max", .text = &numbers.max },
		{ "queue", .text = &numbers.queue },
		{ "timeout", .text = &numbers.timeout },
		{ "idle", .text = &numbers.idle },
		{ "linger", .text = &numbers.linger },
		{ "http", .list = &web.http },
		{ "health", .text = &options.health_path },
		{ "metrics", .text = &web.metrics },
		{ "access-log", .text = &options.access_log },
		{ "log-format", .text = &web.log_format },
		{ "keep", .text = &given.keep },
		{ "fresh", .flag = &options.fresh },
		{ "private", .flag = &options.private },
		{ "disk", .list = &given.devices.disks },
		{ "net", .list = &given.devices.nets },
		{ "console", .text = &given.options.console },
		CHAIN_ARGUMENTS(chain),
		{ "no-seccomp", .flag = &given.options.vm.no_seccomp },
		{ "env", .list = &given.task.variables, .letter = 'e' },
		{ "secret", .list = &given.secrets },
		{ "wake-limit", .text = &given.wake_limit },
		SERVICE_ARGUMENTS(given),
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table);

	/* Both logs may be one file, if it is named alike. */
	if (options.access_log && strcmp(options.access_log, given.options.console ?: "") != 0)
		given.access_log = options.access_log;
	if (status == CLI_GO_ON)
		status = check_guests(command, &given, options.snapshot);
	options.guest = given.options.vm;
	options.console = given.options.console;
	options.health_path = options.health_path ?: "/.thaw/health";
	options.control = given.options.control;
	options.name = given.options.name;
	options.ports = given.options.publish;
	options.detach = given.options.detach;
	options.guest.chain = cli_chain(&chain);
	if (status == CLI_GO_ON)
		status = parse_web(command, &web, &options);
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
