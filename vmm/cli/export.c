#include <inttypes.h>
#include <stdlib.h>

#include "snapshot-format/pages/raw.h"
#include "snapshot-format/read/snapshot.h"
#include "vmm/cli/cli.h"

static const char help[] =
	"Usage: thaw export SNAPSHOT -o RAW [OPTION...]\n"
	"\n"
	"Writes a snapshot's RAM as a raw image, with holes for its zero pages.\n"
	"\n"
	"  -o, --output RAW   the image, or - for standard output\n"
	"  --salvage          write zeros for bad and damaged pages, instead of failing\n"
	"  --parent SNAPSHOT  where a parent of this diff is now, if it has moved; may be repeated\n" HELP_DIGEST
	"\n"
	"Example:\n"
	"  thaw export app.thaw -o memory.raw\n";

static int export(struct snapshot *snapshot, const char *path, bool salvage, struct error *err)
{
	struct output *output = output_create(path, err);
	struct progress progress;
	struct meter meter;
	uint64_t bad_pages;
	int result;

	if (!output)
		return -1;
	progress = meter_start(&meter, "writing");
	result = raw_write(output, &snapshot->pages, salvage, &progress, &bad_pages, err);
	if (!result)
		result = output_commit(output, err);
	meter_stop(&meter);
	output_close(output);
	if (!result && bad_pages)
		report("wrote zeros for %" PRIu64 " bad or damaged pages; 'thaw verify' lists them",
		       bad_pages);
	return result;
}

static int run(const struct command *command, int argc, char **argv)
{
	const char *path = NULL, *output = NULL;
	struct chain_arguments chain = { 0 };
	bool salvage = false;
	const struct argument table[] = {
		{ "SNAPSHOT", .text = &path },
		{ "output", .letter = 'o', .text = &output, .required = true },
		CHAIN_ARGUMENTS(chain),
		{ "salvage", .flag = &salvage },
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table);
	struct snapshot *snapshot;
	struct error err;

	if (status != CLI_GO_ON)
		return status;
	snapshot = cli_open_snapshot(path, &chain, &err);
	status = !snapshot || snapshot_check_output(snapshot, output, &err) ||
				 export(snapshot, output, salvage, &err) ?
			 report_error(&err) :
			 EXIT_SUCCESS;
	snapshot_close(snapshot);
	return status;
}

const struct command export_command = { "export", "write a snapshot's RAM as a raw image", help,
					run };
