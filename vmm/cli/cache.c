#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "restore/share/folder.h"
#include "snapshot-format/remote/store.h"
#include "vmm/cli/cli.h"

static const char help[] =
	"Usage: thaw cache [--fetched] [--clear]\n"
	"\n"
	"Says how much memory the pages of 'thaw restore --share' take. They are in THAW_SHARE_DIR\n"
	"(default /dev/shm/thaw-UID), and take at most THAW_SHARE_LIMIT (default: half of what that\n"
	"file system holds).\n"
	"\n"
	"  --fetched   do this for the cache on disk of what was read from URLs instead\n"
	"  --clear     first remove the pages of every snapshot that no guest is using; with\n"
	"              --fetched, everything\n"
	"\n"
	"Example:\n"
	"  thaw cache --clear\n";

static int show_fetched(bool clear)
{
	struct stat status;
	struct store store;
	struct error err;
	int result = store_open(&store, &err);

	if (!result && ((clear && ftruncate(store.fd, 0)) || fstat(store.fd, &status)))
		result = fail_errno(&err, "cannot use %s", store.path);
	else if (!result && !*store.path)
		puts("there is no cache on disk; see THAW_CACHE_DIR and THAW_CACHE_LIMIT");
	else if (!result)
		printf("%s: %s of %s\n", store.path, format_size(status.st_blocks * S_BLKSIZE).text,
		       format_size(store_capacity_bytes(&store)).text);
	store_close(&store);
	return result ? report_error(&err) : EXIT_SUCCESS;
}

static int run(const struct command *command, int argc, char **argv)
{
	bool clear = false, fetched = false;
	const struct argument table[] = { { "clear", .flag = &clear },
					  { "fetched", .flag = &fetched },
					  { 0 } };
	int status = cli_parse(command, argc, argv, table);
	struct share_usage usage;
	struct error err;

	if (status != CLI_GO_ON)
		return status;
	if (fetched)
		return show_fetched(clear);
	if (share_survey(clear, &usage, &err))
		return report_error(&err);
	printf("%s: %s of %s; snapshots: %u, in use: %u\n", usage.folder,
	       format_size(usage.used_bytes).text, format_size(usage.limit_bytes).text,
	       usage.snapshots, usage.in_use);
	return EXIT_SUCCESS;
}

const struct command cache_command = { "cache", "show or clear the pages that clones share", help,
				       run };
