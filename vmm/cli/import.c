#include <stdlib.h>

#include "snapshot-format/raw.h"
#include "vmm/cli/cli.h"

static const char help[] =
	"Usage: thaw import RAW -o OUT [--compress CODEC]\n"
	"\n"
	"Makes a snapshot of a raw RAM image, such as Firecracker's memory file. It holds RAM and no\n"
	"machine, so 'thaw restore' cannot resume it.\n"
	"\n"
	"  -o, --output OUT   the snapshot\n" HELP_COMPRESS "\n"
	"Example:\n"
	"  thaw import memory.raw -o memory.thaw\n";

static int run(const struct command *command, int argc, char **argv)
{
	const char *path = NULL, *output = NULL, *compress = NULL;
	const struct argument table[] = {
		{ "RAW", .text = &path },
		{ "output", .letter = 'o', .text = &output, .required = true },
		{ "compress", .text = &compress },
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table);
	struct snapshot_spec spec = { 0 };
	struct error err;

	if (status == CLI_GO_ON)
		status = cli_parse_compression(command, compress, &spec.compression);
	if (status != CLI_GO_ON)
		return status;
	if (cli_check_distinct(output, path, &err))
		return report_error(&err);
	spec.pages = raw_open(path, &err);
	status = !spec.pages || cli_write_snapshot(output, &spec, &err) ? report_error(&err) :
									  EXIT_SUCCESS;
	page_source_put(spec.pages);
	return status;
}

const struct command import_command = { "import", "make a snapshot of a raw RAM image", help, run };
