/* What the subcommands that write a snapshot do alike. */
#include "vmm/cli/cli.h"

int cli_write_snapshot(const char *path, struct snapshot_spec *spec, struct error *err)
{
	struct snapshot_totals totals;
	struct meter meter;
	int result;

	spec->progress = meter_start(&meter, "writing");
	result = snapshot_write_file(path, spec, &totals, err);
	meter_stop(&meter);
	spec->progress = (struct progress){ 0 };
	if (!result)
		report_saved(path, &totals);
	return result;
}

struct snapshot *cli_open_snapshot(const char *path, const struct text_list *parents,
				   struct error *err)
{
	struct chain_options options = cli_parents(parents);

	return snapshot_open_with(path, &options, err);
}
