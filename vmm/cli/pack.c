#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "snapshot-format/write/pack.h"
#include "vmm/cli/cli.h"

static const char help[] =
	"Usage: thaw pack SNAPSHOT -o OUT [OPTION...]\n"
	"\n"
	"Writes a snapshot again, with a new hot set, more bad pages or another compression.\n"
	"A diff is merged with its parents. The new snapshot has a digest of its own.\n"
	"\n"
	"  -o, --output OUT   the new snapshot; it may replace the old one\n"
	"  --trace TRACE      build the hot set from this trace of 'thaw restore --record';\n"
	"                     repeat it to merge several (default: keep the hot set)\n"
	"  --bad-page PAGE    mark a page, or a range such as 100-103, as bad; may be repeated\n" HELP_COMPRESS
	"  --salvage          mark damaged pages as bad, instead of failing\n"
	"  --parent SNAPSHOT  where a parent of this diff is now, if it has moved; may be repeated\n" HELP_DIGEST
	"\n"
	"Example:\n"
	"  thaw pack app.thaw -o app.thaw --trace first.trace --trace second.trace\n";

struct request {
	const char *path, *output;
	struct chain_arguments chain;
	struct text_list traces, bad_pages;
};

static bool parse_range(const char *text, uint64_t *first, uint64_t *last)
{
	size_t length = strcspn(text, "-");
	char start[32] = "";

	memcpy(start, text, length < sizeof(start) ? length : 0);
	return parse_number(start, first) &&
	       parse_number(text[length] ? text + length + 1 : start, last) && *first <= *last;
}

static int mark_bad_pages(const struct request *request, uint64_t page_count, struct page_set *bad,
			  struct error *err)
{
	if (page_set_init(bad, page_count, err))
		return -1;
	for (size_t i = 0; i < request->bad_pages.count; i++) {
		uint64_t first, last;

		if (!parse_range(request->bad_pages.items[i], &first, &last) || last >= page_count)
			return fail(
				err, ERANGE,
				"--bad-page %s is out of range; the snapshot has pages 0 to %" PRIu64,
				request->bad_pages.items[i], page_count - 1);
		page_set_add_range(bad, first, last + 1);
	}
	return 0;
}

static int pack(const struct request *request, struct snapshot_spec spec, struct error *err)
{
	struct snapshot *snapshot = cli_open_snapshot(request->path, &request->chain, err);
	struct page_set bad = { 0 };
	int result = 0;

	if (!snapshot)
		return -1;
	spec.pages = &snapshot->pages;
	spec.bad = &bad;
	if (pack_prepare(&spec, snapshot, request->output, request->traces.items,
			 request->traces.count, err) ||
	    mark_bad_pages(request, spec.pages->page_count, &bad, err) ||
	    write_snapshot_aloud(request->output, &spec, err))
		result = -1;

	pack_free(&spec);
	page_set_free(&bad);
	snapshot_close(snapshot);
	return result;
}

static int run(const struct command *command, int argc, char **argv)
{
	struct snapshot_spec spec = { 0 };
	struct request request = { 0 };
	const char *compress = NULL;
	const struct argument table[] = {
		{ "SNAPSHOT", .text = &request.path },
		{ "output", .letter = 'o', .text = &request.output, .required = true },
		CHAIN_ARGUMENTS(request.chain),
		{ "trace", .list = &request.traces },
		{ "bad-page", .list = &request.bad_pages },
		{ "compress", .text = &compress },
		{ "salvage", .flag = &spec.salvage },
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table);
	uint64_t first, last;
	struct error err;

	if (status == CLI_GO_ON)
		status = cli_parse_compression(command, compress, &spec.compression);
	for (size_t i = 0; status == CLI_GO_ON && i < request.bad_pages.count; i++) {
		if (!parse_range(request.bad_pages.items[i], &first, &last))
			status = cli_usage_error(
				command,
				"--bad-page takes a page number or a range such as 100-103, not '%s'",
				request.bad_pages.items[i]);
	}
	if (status != CLI_GO_ON)
		return status;
	return pack(&request, spec, &err) ? report_error(&err) : EXIT_SUCCESS;
}

const struct command pack_command = { "pack", "give a snapshot a hot set, or mark bad pages", help,
				      run };
