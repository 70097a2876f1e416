#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "vmm/cli/summary.h"

static const char help[] =
	"Usage: thaw verify SNAPSHOT\n"
	"\n"
	"Checks every byte of a snapshot, and lists the pages that are damaged. Exits with 1 if it\n"
	"finds damage. Pages that were marked bad are listed too, and are not damage.\n"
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
	struct summary summary;
	struct error err;

	if (status != CLI_GO_ON)
		return status;
	if (summary_read(&summary, path, true, &err))
		return report_error(&err);
	status = print_verdict(path, &summary.survey);
	survey_free(&summary.survey);
	return status;
}

const struct command verify_command = { "verify", "check every byte of a snapshot", help, run };
