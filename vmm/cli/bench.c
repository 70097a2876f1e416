#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "vmm/bench/experiment.h"
#include "vmm/cli/guest.h"

#define MAX_RUNS	1000
#define MAX_CONCURRENCY 256

static const char help[] =
	"Usage: thaw bench SNAPSHOT --exit-on TEXT [--request TEXT] [OPTION...]\n"
	"       thaw bench SNAPSHOT --replay TRACE [OPTION...]\n"
	"\n"
	"Compares ways to restore a snapshot, with their runs interleaved. Judge a hot set by a request\n"
	"other than those that it was recorded from.\n"
	"\n"
	"  --request TEXT     a line to send to the guest's console\n"
	"  --exit-on TEXT     what the guest prints when it has answered\n"
	"  --warm-up TEXT     for the strategy rewind: another request, for the guest to serve first\n"
	"  --replay TRACE     touch the pages of a trace instead, with no VM and no KVM\n"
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
	"  --json FILE        write p50 and p99 of everything that was measured\n"
	"  --csv FILE         write every sample\n"
	"  --plot FILE        draw the comparison, as .svg or .png; needs gnuplot\n"
	"  --timeline FILE    draw when each page came, in one restore\n"
	"\n"
	"Example:\n"
	"  thaw bench app.thaw --request 'report 7' --exit-on DONE --cache cold --plot cold.svg\n";

static int add_method(const struct command *command, struct experiment *experiment,
		      const char *name, size_t length)
{
	const struct method *method = bench_methods;

	while (method->name &&
	       (strlen(method->name) != length || strncasecmp(method->name, name, length) != 0))
		method++;
	if (!method->name)
		return cli_usage_error(command, "there is no strategy '%.*s'", (int)length, name);
	if (method->populated && experiment->exit_on)
		return cli_usage_error(command, "the strategy 'populated' is for --replay");
	if (method->standby && experiment->exit_on && !experiment->request)
		return cli_usage_error(command,
				       "the strategy '%s' waits for a request; give --request",
				       method->name);
	if (method->strategy.prefault && !experiment->exit_on)
		return cli_usage_error(command, "the strategy '%s' needs a VM, and not --replay",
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

static int run(const struct command *command, int argc, char **argv)
{
	static const char *const caches[] = { "warm", "cold", NULL };
	const char *replay = NULL, *strategies = NULL, *cache = NULL, *concurrency = NULL,
		   *runs = NULL;
	struct experiment experiment = { 0 };
	struct bench_outputs outputs = { 0 };
	const struct argument table[] = {
		{ "SNAPSHOT", .text = &experiment.snapshot },
		{ "request", .text = &experiment.request },
		{ "exit-on", .text = &experiment.exit_on },
		{ "warm-up", .text = &experiment.warm_up },
		{ "replay", .text = &replay },
		{ "strategies", .text = &strategies },
		{ "cache", .text = &cache },
		{ "concurrency", .text = &concurrency },
		{ "runs", .text = &runs },
		{ "json", .text = &outputs.json },
		{ "csv", .text = &outputs.csv },
		{ "plot", .text = &outputs.plot },
		{ "timeline", .text = &outputs.timeline },
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table);
	struct error err;

	if (status != CLI_GO_ON)
		return status;
	if (!replay == !experiment.exit_on ||
	    (replay && (experiment.request || experiment.warm_up)))
		return cli_usage_error(command,
				       "give either --exit-on, with any --request, or --replay");
	if (experiment.warm_up && !strcmp(experiment.warm_up, experiment.request ?: ""))
		return cli_usage_error(
			command,
			"a request that is repeated flatters a rewind; give another as --warm-up");
	if (cache && cli_parse_choice(cache, caches) < 0)
		return cli_usage_error(command, "--cache takes warm or cold, not '%s'", cache);
	experiment.cold = cache && cli_parse_choice(cache, caches);
	status = cli_check_text(command, experiment.exit_on);
	if (status == CLI_GO_ON)
		status = choose_methods(command, &experiment, strategies);
	if (status == CLI_GO_ON)
		status = cli_parse_count(command, "runs", runs ?: "11", MAX_RUNS, &experiment.runs);
	if (status == CLI_GO_ON)
		status = cli_parse_count(command, "concurrency", concurrency ?: "1",
					 MAX_CONCURRENCY, &experiment.concurrency);
	if (status != CLI_GO_ON)
		return status;
	return bench_run(&experiment, replay, &outputs, &err) ? report_error(&err) : EXIT_SUCCESS;
}

const struct command bench_command = { "bench", "compare ways to restore a snapshot", help, run };
