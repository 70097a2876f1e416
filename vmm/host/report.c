#include "vmm/host/report.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define METER_INTERVAL_NS (200 * NS_PER_MS)

void report(const char *format, ...)
{
	char message[2048];
	va_list args;

	va_start(args, format);
	vsnprintf(message, sizeof(message), format, args);
	va_end(args);
	fprintf(stderr, "thaw: %s\n", message);
}

int report_error(const struct error *err)
{
	report("%s", err->message);
	return EXIT_FAILURE;
}

struct size_text format_size(uint64_t size_bytes)
{
	static const char *const units[] = { "bytes", "KiB", "MiB", "GiB", "TiB" };
	double value = (double)size_bytes;
	struct size_text size;
	size_t unit = 0;

	for (; value >= 1024 && unit + 1 < ARRAY_SIZE(units); unit++)
		value /= 1024;
	snprintf(size.text, sizeof(size.text), "%.*f %s", value != (double)(uint64_t)value, value,
		 units[unit]);
	return size;
}

void report_saved(const char *path, const struct snapshot_totals *totals)
{
	char bad[48] = "";

	if (totals->bad_pages)
		snprintf(bad, sizeof(bad), " and %" PRIu64 " bad", totals->bad_pages);
	report("wrote %s: %s, with %" PRIu64 " data pages%s", path,
	       format_size(totals->file_bytes).text, totals->data_pages, bad);
	report_damage(totals);
}

void report_damage(const struct snapshot_totals *totals)
{
	if (totals->damaged_pages)
		report("%" PRIu64
		       " pages were damaged in the snapshot that they came from, and are marked bad",
		       totals->damaged_pages);
}

void report_download(const struct snapshot *snapshot)
{
	for (; snapshot; snapshot = snapshot->parent) {
		if (snapshot->bytes->was_downloaded)
			report("downloaded all %s of %s first, because its registry takes no range requests",
			       format_size(snapshot->bytes->size_bytes).text,
			       snapshot->bytes->name);
	}
}

void meter_show(struct meter *meter, uint64_t done, uint64_t total)
{
	static const char bar[] = "##############################";
	uint64_t now_ns = monotonic_ns();

	if (now_ns < meter->next_ns || !total)
		return;
	fprintf(stderr, "\rthaw: %s: [%-*.*s] %" PRIu64 "%%", meter->label, (int)strlen(bar),
		(int)(done * strlen(bar) / total), bar, done * 100 / total);
	meter->next_ns = now_ns + METER_INTERVAL_NS;
	meter->shown = true;
}

static bool on_progress(void *context, uint64_t done, uint64_t total)
{
	meter_show(context, done, total);
	return true;
}

struct progress meter_start(struct meter *meter, const char *label)
{
	bool terminal = isatty(STDERR_FILENO);

	*meter = (struct meter){
		.label = label,
		.next_ns = terminal ? monotonic_ns() + METER_INTERVAL_NS : UINT64_MAX,
	};
	return (struct progress){ terminal ? on_progress : NULL, meter };
}

void meter_stop(struct meter *meter)
{
	if (meter->shown)
		fputs("\r\033[K", stderr);
	meter->shown = false;
}

int write_snapshot_aloud(const char *path, struct snapshot_spec *spec, struct error *err)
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
