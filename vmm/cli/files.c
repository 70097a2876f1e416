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
