#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "vmm/bench/experiment.h"
#include "vmm/cli/bench-requests.h"
#include "vmm/cli/guest.h"

#define MAX_RUNS	   1000
#define MAX_OPEN_LOOP_RUNS 100000

static const char help[] =
	"Usage: thaw bench SNAPSHOT --http GUEST_PORT/PATH [OPTION...]\n"
	"       thaw bench SNAPSHOT [OPTION...] -- COMMAND... [::: COMMAND...]\n"
	"       thaw bench SNAPSHOT --exit-on TEXT [--request TEXT] [OPTION...]\n"
	"       thaw bench SNAPSHOT --replay TRACE [OPTION...]\n"
	"\n"
	"Compares ways to restore a snapshot, with their runs interleaved. Several requests take turns.\n"
	"Judge a hot set by requests other than those that it was recorded from.\n"
	"\n"
	"  --http PORT/PATH   send a GET to that port of the guest; may be repeated\n"
	"  --request TEXT     a line to send to the guest's console; may be repeated\n"
	"  --exit-on TEXT     what the guest prints when it has answered that\n"
	"  --warm-up TEXT     for the strategy rewind: another line or PORT/PATH, to be served first\n"
	"  --replay TRACE     touch the pages of a trace, with no VM and no KVM; may be repeated\n"
	"  --disk, --net      as for 'thaw restore'; %d in a tap's name is the number of the guest\n"
	"  --strategies LIST  with commas; the default is the first six\n"
	"                       eager    load everything first\n"
	"                       mmap     map a raw file privately, unchecked, as Firecracker does\n"
	"                       page     one page a fault\n"
	"                       exact    prefetch just the recorded pages, then one page a fault\n"
	"                       default  as 'thaw restore --private'\n"
	"                       shared   as with --share\n"
	"                       filled   as 'thaw restore' after 'thaw cache --fill'\n"
	"                       standby  restored, woken and mapped beforehand, as in 'thaw pool'\n"
	"                       rewind   a standby that was used before; the time includes its rewind\n"
	"                       filled-control: filled, with writes tracked as for --control\n"
	"                       mmap-read: mmap of a file that was read in from start to end\n"
	"                       none, all, huge: as with that --prefetch, or with --huge-pages\n"
	"                       prefault, shared-prefault, filled-prefault: for VMs, with --prefault\n"
	"                       populated: for a replay, memory that was loaded beforehand\n"
	"  --cache warm|cold  cold drops the files from the page cache before each run\n"
	"  --concurrency N    restore N at once (default 1, at most 256)\n"
	"  --runs N           of each strategy (default 11, at most 1000)\n"
	"  --rate N           an open loop: N of those runs are due each second, however long they take\n"
	"  --arrivals FILE    the same, at the times in a file of seconds; --concurrency is then the\n"
	"                     most that run at once (default 16)\n"
	"  --json FILE        write p50 and p99 of everything that was measured\n"
	"  --csv FILE         write every sample\n"
	"  --plot FILE        draw the comparison, as .svg or .png; needs gnuplot\n"
	"  --cdf FILE         draw how the times are distributed\n"
	"  --phases FILE      draw where the time goes\n"
	"  --timeline FILE    draw when each page came, in one restore\n" HELP_DIGEST "\n"
	"Example:\n"
	"  thaw bench app.thaw --http 8080/search --http 8080/report --cache cold --plot cold.svg\n";

static int add_method(const struct command *command, struct experiment *experiment,
		      const char *name, size_t length)
{
	const struct method *method = bench_methods;

	while (method->name &&
	       (strlen(method->name) != length || strncasecmp(method->name, name, length) != 0))
		method++;
	if (!method->name)
		return cli_usage_error(command, "there is no strategy '%.*s'", (int)length, name);
	if (method->populated && runs_guests(experiment))
		return cli_usage_error(command, "the strategy 'populated' is for --replay");
	if (method->standby && experiment->exit_on && !experiment->requests->text)
		return cli_usage_error(command,
				       "the strategy '%s' waits for a request; give --request",
				       method->name);
	if (method->strategy.prefault && !runs_guests(experiment))
		return cli_usage_error(command, "the strategy '%s' needs a VM, and not --replay",
				       method->name);
	if (experiment->due_ns && (method->rewinds || method->populated))
		return cli_usage_error(command,
				       "the strategy '%s' cannot keep a schedule; use standby",
				       method->name);
	for (size_t i = 0; i < experiment->method_count; i++) {
		if (experiment->methods[i] == method)
			return CLI_GO_ON;
	}
	experiment->methods[experiment->method_count++] = method;
	return CLI_GO_ON;
}

static int choose_methods(const struct command *command, struct experiment *experiment,
			  const char *list)
{
	int status = CLI_GO_ON;

	for (const struct method *method = bench_methods; !list && method->name; method++) {
		if (method->by_default)
			experiment->methods[experiment->method_count++] = method;
	}
	while (list && status == CLI_GO_ON && *(list += strspn(list, ", "))) {
		status = add_method(command, experiment, list, strcspn(list, ", "));
		list += strcspn(list, ", ");
	}
	return status != CLI_GO_ON || experiment->method_count ?
		       status :
		       cli_usage_error(command, "--strategies names none");
}

struct given {
	struct request_arguments requests;
	struct device_arguments devices;
	const char *strategies, *cache, *concurrency, *runs, *rate;
};

static int parse_rate(const struct command *command, const char *text,
		      struct experiment *experiment)
{
	double rate;
	const char *rest = parse_decimal(text, &rate);
	struct error err;

	if (!rest || (rest[strspn(rest, "\r")] && strcasecmp(rest, "/s") != 0) || rate < 0.001)
		return cli_usage_error(
			command, "--rate takes requests a second, such as 20 or 0.5, not '%s'",
			text);
	experiment->due_ns = allocate(experiment->runs * sizeof(*experiment->due_ns), &err);
	if (!experiment->due_ns)
		return report_error(&err);
	for (unsigned int run = 0; run < experiment->runs; run++)
		experiment->due_ns[run] = (uint64_t)(run * 1e9 / rate);
	return CLI_GO_ON;
}

static int parse_load(const struct command *command, const struct given *given,
		      const char *schedule, struct experiment *experiment)
{
	bool is_open = given->rate || schedule;
	struct error err;

	if (schedule && (given->rate || given->runs))
		return cli_usage_error(
			command,
			"--arrivals has a line for each run, so leave out --rate and --runs");
	if (cli_parse_count(command, "runs", given->runs ?: "11",
			    is_open ? MAX_OPEN_LOOP_RUNS : MAX_RUNS,
			    &experiment->runs) != CLI_GO_ON ||
	    cli_parse_count(command, "concurrency",
			    given->concurrency ?:
				    is_open    ? "16" :
						 "1",
			    MAX_CONCURRENCY, &experiment->concurrency) != CLI_GO_ON)
		return EXIT_USAGE;
	if (schedule && schedule_read(schedule, MAX_OPEN_LOOP_RUNS, &experiment->due_ns,
				      &experiment->runs, &err))
		return report_error(&err);
	return given->rate ? parse_rate(command, given->rate, experiment) : CLI_GO_ON;
}

static int parse_devices(const struct command *command, const struct given *given,
			 struct experiment *experiment)
{
	struct device_options *devices = &experiment->devices;

	experiment->keeps_taps = experiment->concurrency == 1;
	if (cli_parse_devices(command, &given->devices, true, devices) != CLI_GO_ON)
		return EXIT_USAGE;
	if (!runs_guests(experiment) && (devices->disk_count || devices->net_count))
		return cli_usage_error(command,
				       "a replay has no devices, so leave out --disk and --net");
	for (size_t i = 0; i < devices->disk_count; i++) {
		if (devices->disks[i].mode == DISK_WRITABLE)
			return cli_usage_error(
				command,
				"each run must find the disks as they were, so leave out ,rw");
	}
	for (const struct net_options *net = devices->nets;
	     net < devices->nets + devices->net_count; net++) {
		if (net->tap && !experiment->keeps_taps &&
		    !memmem(net->tap, net->tap_bytes, "%d", 2))
			return cli_usage_error(
				command,
				"guests cannot share a tap; give --net user, or a name such as tap%%d");
	}
	return CLI_GO_ON;
}

static int check(const struct command *command, struct given *given, const char *schedule,
		 struct experiment *experiment)
{
	static const char *const caches[] = { "warm", "cold", NULL };
	int cache = cli_parse_choice(given->cache ?: "warm", caches), status;

	if (cache < 0)
		return cli_usage_error(command, "--cache takes warm or cold, not '%s'",
				       given->cache);
	experiment->cold = cache;
	status = cli_parse_requests(command, &given->requests, experiment);
	if (status == CLI_GO_ON)
		status = parse_load(command, given, schedule, experiment);
	if (status == CLI_GO_ON)
		status = parse_devices(command, given, experiment);
	return status == CLI_GO_ON ? choose_methods(command, experiment, given->strategies) :
				     status;
}

static int run(const struct command *command, int argc, char **argv)
{
	struct experiment experiment = { 0 };
	struct bench_outputs outputs = { 0 };
	struct given given = { 0 };
	const struct argument table[] = {
		{ "SNAPSHOT", .text = &experiment.snapshot },
		{ "digest", .pin = &experiment.pin },
		{ "http", .list = &given.requests.urls },
		{ "request", .list = &given.requests.texts },
		{ "exit-on", .text = &experiment.exit_on },
		{ "warm-up", .text = &given.requests.warm_up },
		{ "replay", .list = &given.requests.traces },
		{ "disk", .list = &given.devices.disks },
		{ "net", .list = &given.devices.nets },
		{ "strategies", .text = &given.strategies },
		{ "cache", .text = &given.cache },
		{ "concurrency", .text = &given.concurrency },
		{ "runs", .text = &given.runs },
		{ "rate", .text = &given.rate },
		{ "arrivals", .text = &outputs.schedule },
		{ "json", .text = &outputs.json },
		{ "csv", .text = &outputs.csv },
		{ "plot", .text = &outputs.plot },
		{ "cdf", .text = &outputs.cdf },
		{ "phases", .text = &outputs.phases },
		{ "timeline", .text = &outputs.timeline },
		{ "COMMAND", .rest = &given.requests.words, .optional = true },
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table);
	struct error err;

	if (status == CLI_GO_ON)
		status = check(command, &given, outputs.schedule, &experiment);
	if (status == CLI_GO_ON)
		status = bench_run(&experiment, &outputs, &err) ? report_error(&err) : EXIT_SUCCESS;
	free(experiment.requests);
	free(experiment.due_ns);
	return status;
}

const struct command bench_command = { "bench", "compare ways to restore a snapshot", help, run };
