#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "vmm/cli/summary.h"

static const char help[] =
	"Usage: thaw verify SNAPSHOT [OPTION...]\n"
	"\n"
	"Checks every byte of a snapshot, and lists the pages that are damaged. Exits with 1 if it\n"
	"finds damage. Pages that were marked bad are listed too, and are not damage.\n"
	"What it keeps of disks, and the parents of a diff, are checked after it.\n"
	"\n" HELP_CHAIN "\n"
	"Example:\n"
	"  thaw verify app.thaw\n";

static int print_verdict(const char *path, const struct survey *survey)
{
	if (survey->bad.page_count)
		print_page_list("marked bad: ", &survey->bad);
	if (survey->damaged.page_count) {
		print_page_list("damaged: ", &survey->damaged);
		fflush(stdout);
		report("%s is damaged, and a restore would poison those pages; use another copy, or keep the rest with 'thaw pack --salvage'",
		       path);
		return EXIT_FAILURE;
	}
	if (survey->flaw) {
		report("%s is damaged in %s, but no page is lost; 'thaw pack' writes a whole copy",
		       path, survey->flaw);
		return EXIT_FAILURE;
	}
	printf("%s: ok, %" PRIu64 " data pages checked\n", path, survey_data_pages(survey));
	return EXIT_SUCCESS;
}

static int verify_pages(struct snapshot *snapshot)
{
	struct summary summary;
	struct error err;
	int status;

	if (summary_read(&summary, snapshot, true, &err))
		return report_error(&err);
	status = print_verdict(snapshot->pages.name, &summary.survey);
	summary_free(&summary);
	return status;
}

static int verify_file(struct snapshot *snapshot)
{
	int status = verify_pages(snapshot);
	struct error err;

	for (unsigned int i = 0; i < snapshot->annex_count; i++) {
		struct snapshot *annex = snapshot_open_annex(snapshot, i, &err);

		if (!annex)
			status |= report_error(&err);
		else if (!annex_is_inherited(&snapshot->annexes[i]))
			status |= verify_pages(annex);
		snapshot_close(annex);
	}
	return status;
}

static int run(const struct command *command, int argc, char **argv)
{
	const char *path = NULL;
	struct chain_arguments chain = { 0 };
	const struct argument table[] = { { "SNAPSHOT", .text = &path },
					  CHAIN_ARGUMENTS(chain),
					  { 0 } };
	int status = cli_parse(command, argc, argv, table);
	struct snapshot *snapshot;
	struct error err;

	if (status != CLI_GO_ON)
		return status;
	/* It is the server's copy that is in question, and not ours. */
	setenv("THAW_CACHE_LIMIT", "0", true);
	snapshot = cli_open_sealed(path, &chain, &err);
	status = snapshot ? EXIT_SUCCESS : report_error(&err);
	for (struct snapshot *layer = snapshot; layer; layer = layer->parent)
		status |= verify_file(layer);
	snapshot_close(snapshot);
	return status;
}

const struct command verify_command = { "verify", "check every byte of a snapshot", help, run };
