/* What subcommands do alike with the files that they write. */
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

#include "vmm/cli/cli.h"

/* Looks at a file, or else at the folder that it would be made in, and returns its name there. */
static const char *locate(const char *path, struct stat *status)
{
	const char *slash = strrchr(path, '/'), *leaf = slash ? slash + 1 : path;
	char folder[PATH_MAX];

	if (!stat(path, status))
		return "";
	snprintf(folder, sizeof(folder), "%.*s.", (int)(leaf - path), path);
	return stat(folder, status) ? NULL : leaf;
}

static bool same_file(const char *a, const char *b)
{
	struct stat first, second;
	const char *first_leaf = locate(a, &first), *second_leaf = locate(b, &second);

	return first_leaf && second_leaf && first.st_dev == second.st_dev &&
	       first.st_ino == second.st_ino && !strcmp(first_leaf, second_leaf);
}

int cli_check_distinct(const char *output, const char *other, struct error *err)
{
	if (output && other && !output_is_stream(output) && same_file(output, other))
		return fail(
			err, EINVAL,
			"writing %s would replace %s, which this command also uses; choose another name",
			output, other);
	return 0;
}

int cli_write_snapshot(const char *path, struct snapshot_spec *spec, struct error *err)
{
	struct output *output = output_create(path, err);
	struct snapshot_totals totals;
	struct meter meter;
	int result;

	if (!output)
		return -1;
	spec->progress = meter_start(&meter, "writing");
	result = snapshot_write(output, spec, &totals, err) ?: output_commit(output, err);
	meter_stop(&meter);
	spec->progress = (struct progress){ 0 };
	output_close(output);
	if (!result)
		report_saved(path, &totals);
	return result;
}
