#include <stdio.h>
#include <stdlib.h>

#include "restore/share.h"
#include "vmm/cli/cli.h"

static const char help[] =
	"Usage: thaw cache [--clear]\n"
	"\n"
	"Says how much memory the pages of 'thaw restore --share' take. They are in THAW_SHARE_DIR\n"
	"(default /dev/shm/thaw-UID), and take at most THAW_SHARE_LIMIT (default: half of what that\n"
	"file system holds).\n"
	"\n"
	"  --clear   first remove the pages of every snapshot that no guest is using\n"
	"\n"
	"Example:\n"
	"  thaw cache --clear\n";

static int run(const struct command *command, int argc, char **argv)
{
	bool clear = false;
	const struct argument table[] = { { "clear", .flag = &clear }, { 0 } };
	int status = cli_parse(command, argc, argv, table);
	struct share_usage usage;
	struct error err;

	if (status != CLI_GO_ON)
		return status;
	if (share_survey(clear, &usage, &err))
		return report_error(&err);
	printf("%s: %s of %s; snapshots: %u, in use: %u\n", usage.folder,
	       format_size(usage.used_bytes).text, format_size(usage.limit_bytes).text,
	       usage.snapshots, usage.in_use);
	return EXIT_SUCCESS;
}

const struct command cache_command = { "cache", "show or clear the pages that clones share", help,
				       run };
