/* What subcommands do alike with the files that they write. */
#include <string.h>
#include <sys/stat.h>

#include "vmm/cli/cli.h"

static bool same_file(const char *a, const char *b)
{
	struct stat first, second;

	if (stat(a, &first) || stat(b, &second))
		return !strcmp(a, b);
	return first.st_dev == second.st_dev && first.st_ino == second.st_ino;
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
