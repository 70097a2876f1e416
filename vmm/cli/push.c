#include "snapshot-format/write/push.h"

#include <stdio.h>
#include <stdlib.h>

#include "snapshot-format/read/survey.h"
#include "snapshot-format/storage/url.h"
#include "vmm/cli/cli.h"

#define MIN_PART_BYTES MIB

static const char help[] =
	"Usage: thaw push SNAPSHOT docker://REGISTRY/NAME:TAG [OPTION...]\n"
	"\n"
	"Checks a snapshot, stores it and its parents in an OCI registry, and prints its reference with a\n"
	"digest. That reference works wherever a URL does, and pins all of the snapshot. Parents that the\n"
	"repository has are not uploaded again. It uses your login of Docker or Podman.\n"
	"\n"
	"  --part-size SIZE    the most that goes in one blob (default 4G)\n" HELP_CHAIN "\n"
	"Example:\n"
	"  thaw push app.thaw docker://registry.example.com/app:1\n";

static int check_part(struct snapshot *part, struct error *err)
{
	struct meter meter;
	struct progress progress = meter_start(&meter, "checking");
	struct survey survey;
	int result = survey_everything(part, &progress, &survey, err);

	meter_stop(&meter);
	if (result)
		return -1;
	if (survey.flaw || survey.damaged.page_count)
		result = fail(err, EBADMSG, "%s is damaged; 'thaw verify' says where",
			      part->pages.name);
	survey_free(&survey);
	return result;
}

/* A restore by its reference is pinned, so whatever would fail that must not go up. */
static int check(struct snapshot *snapshot, struct error *err)
{
	for (const struct snapshot *file = snapshot; file; file = file->parent) {
		if (!file->pages.pin)
			return fail(
				err, ENOTSUP,
				"%s has no digest, since it or a parent is from an earlier release; run 'thaw pack' on it first",
				snapshot->pages.name);
		if (file->parent && file->parent->pages.pin &&
		    !digest_equals(&file->seal.parent, &file->parent->digest))
			return fail(
				err, ESTALE,
				"%s has been packed again since its diff was made; run 'thaw pack' on %s first",
				file->parent->pages.name, snapshot->pages.name);
	}
	return survey_each_part(snapshot, check_part, err);
}

static int push(struct snapshot *snapshot, struct reference *reference, uint64_t part_bytes,
		struct error *err)
{
	struct meter meter;
	struct progress progress = meter_start(&meter, "pushing");
	struct push_totals totals;
	int result = snapshot_push(snapshot, reference, part_bytes, &progress, &totals, err);

	meter_stop(&meter);
	if (result)
		return -1;
	report("uploaded %s; the registry had %s already", format_size(totals.uploaded_bytes).text,
	       format_size(totals.skipped_bytes).text);
	puts(reference_format(reference).text);
	return 0;
}

static int run(const struct command *command, int argc, char **argv)
{
	const char *path = NULL, *destination = NULL, *part_size = NULL;
	struct chain_arguments chain = { 0 };
	const struct argument table[] = {
		{ "SNAPSHOT", .text = &path },
		{ "REFERENCE", .text = &destination },
		{ "part-size", .text = &part_size },
		CHAIN_ARGUMENTS(chain),
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table);
	uint64_t part_bytes = DEFAULT_PART_BYTES;
	struct reference reference;
	struct snapshot *snapshot;
	struct error err;

	if (status != CLI_GO_ON)
		return status;
	if (!url_is_registry(destination))
		return cli_usage_error(command,
				       "give the destination as docker://REGISTRY/NAME:TAG");
	if (reference_parse(&reference, destination, &err))
		return cli_usage_error(command, "%s", err.message);
	if (reference.manifest.is_set)
		return cli_usage_error(
			command, "the digest follows from the snapshot, so give a tag instead");
	if (part_size && (!parse_size(part_size, &part_bytes) || part_bytes < MIN_PART_BYTES))
		return cli_usage_error(
			command, "--part-size takes a size such as 1G, of at least 1M, not '%s'",
			part_size);
	snapshot = cli_open_sealed(path, &chain, &err);
	status =
		!snapshot || check(snapshot, &err) || push(snapshot, &reference, part_bytes, &err) ?
			report_error(&err) :
			EXIT_SUCCESS;
	snapshot_close(snapshot);
	return status;
}

const struct command push_command = { "push", "store a snapshot in a registry", help, run };
