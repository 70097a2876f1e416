#include "vmm/cli/guest.h"

static const char help[] =
	"Usage: thaw restore SNAPSHOT [OPTION...] [-- COMMAND...]\n"
	"\n"
	"Resumes a guest at once, and loads its memory while it runs.\n"
	"\n"
	"  --prefetch WHAT     hot (the default): the hot set\n"
	"                      all: then the rest, and let go of the file\n"
	"                      none: only what faults ask for, and its neighbourhood\n"
	"  --eager             load everything before the guest starts\n"
	"  --prefault          map the hot set first: the guest starts later, but answers sooner\n"
	"  --share             map the cache of pages that clones share, and add to it\n"
	"  --private           do not map that cache, even if 'thaw cache --fill' has filled it\n"
	"  --record TRACE      write the pages that the guest touches, for 'thaw pack --trace';\n"
	"                      this loads one page a fault, and is slow\n" HELP_KEEP
	"  --diff              with --snapshot: store only what has changed since SNAPSHOT\n" HELP_CHAIN
	"  --disk IMAGE        where the guest's next disk is now; add ,cow to leave the image as it\n"
	"                      is, and ,changed to accept one that differs from the snapshot's\n"
	"  --net NETWORK       for its next network card: user, none, or the name of a tap device\n"
	"  --huge-pages        take RAM from the pool of 2 MiB pages (vm.nr_hugepages)\n" HELP_SECRET
		HELP_SERVICE HELP_SESSION
	"With or without one, -e also reaches the guest's hooks, its later commands, and its running\n"
	"Python and Node.js programs.\n"
	"\n"
	"Example:\n"
	"  thaw restore demo.thaw --stats stats.json -- ask search lamp\n";

static int run(const struct command *command, int argc, char **argv)
{
	const char *path = NULL, *prefetch = NULL;
	struct session_arguments given = { .restoring = true, .clones = true };
	struct strategy strategy = { 0 };
	struct chain_arguments chain = { 0 };
	bool share = false, private = false, huge = false;
	const struct argument table[] = {
		{ "SNAPSHOT", .text = &path },
		CHAIN_ARGUMENTS(chain),
		{ "prefetch", .text = &prefetch },
		{ "eager", .flag = &strategy.eager },
		{ "prefault", .flag = &strategy.prefault },
		{ "share", .flag = &share },
		{ "private", .flag = &private },
		{ "huge-pages", .flag = &huge },
		{ "diff", .flag = &given.options.diff },
		{ "keep", .text = &given.keep },
		{ "record", .text = &given.options.record },
		{ "secret", .list = &given.secrets },
		SERVICE_ARGUMENTS(given),
		SESSION_ARGUMENTS(given),
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table);

	given.options.vm.chain = cli_chain(&chain);
	given.options.vm.rewinds = given.options.control || given.name_text;
	strategy.kind = share ? MEMORY_SHARED : huge ? MEMORY_HUGE : MEMORY_PRIVATE;
	strategy.client.record = given.options.record;
	strategy.finds_cache = !private && !given.options.record;
	if (status == CLI_GO_ON && share && private)
		status = cli_usage_error(command, "give either --share or --private");
	if (status == CLI_GO_ON && huge && (share || given.options.record))
		status = cli_usage_error(
			command,
			"--share and --record work a page at a time, so leave out --huge-pages");
	if (status == CLI_GO_ON)
		status = cli_parse_prefetch(command, prefetch, strategy.eager, given.options.record,
					    &strategy.client.prefetch);
	if (status == CLI_GO_ON)
		status = cli_check_session(command, &given, &path, 1);
	if (status == CLI_GO_ON)
		status = session_restore(&given.options, path, strategy);
	clone_settings_free(&given.settings);
	guest_command_free(&given.task.command);
	return status;
}

const struct command restore_command = { "restore", "resume a guest from a snapshot", help, run };
