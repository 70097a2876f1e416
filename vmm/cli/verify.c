#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "vmm/cli/summary.h"

static const char help[] =
	"Usage: thaw verify SNAPSHOT\n"
	"\n"
	"Checks every byte of a snapshot, and lists the pages that are damaged. Exits with 1 if it\n"
	"finds damage. Pages that were marked bad are listed too, and are not damage.\n"
	"The parents of a diff are checked after it.\n"
	"\n"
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

static int run(const struct command *command, int argc, char **argv)
{
	const char *path = NULL;
	const struct argument table[] = { { "SNAPSHOT", .text = &path }, { 0 } };
	int status = cli_parse(command, argc, argv, table);
	struct snapshot *snapshot;
	struct summary summary;
	struct error err;

	if (status != CLI_GO_ON)
		return status;
	snapshot = snapshot_open(path, &err);
	status = snapshot ? EXIT_SUCCESS : report_error(&err);
	for (struct snapshot *layer = snapshot; layer; layer = layer->parent) {
		if (summary_read(&summary, layer, true, &err)) {
			status = report_error(&err);
			continue;
		}
		status |= print_verdict(layer->pages.name, &summary.survey);
		survey_free(&summary.survey);
	}
	snapshot_close(snapshot);
	return status;
}

const struct command verify_command = { "verify", "check every byte of a snapshot", help, run };
