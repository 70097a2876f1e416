/* thaw's own words. They go to standard error, because standard output is the guest's. */
#pragma once

#include "snapshot-format/read/snapshot.h"
#include "snapshot-format/write/writer.h"

void report(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Reports an error, and returns the exit status for it. */
int report_error(const struct error *err);

/* The first includes the second. */
void report_saved(const char *path, const struct snapshot_totals *totals);
void report_damage(const struct snapshot_totals *totals);

/* Says so if a file of it had to be downloaded whole. It may be NULL. */
void report_download(const struct snapshot *snapshot);

/* A size as people write it, such as "1.5 GiB". */
struct size_text {
	char text[24];
};

struct size_text format_size(uint64_t size_bytes);

/* Shows how far a job has got, if it turns out to be long and there is a terminal. */
struct meter {
	const char *label;
	uint64_t next_ns;
	bool shown;
};

struct progress meter_start(struct meter *meter, const char *label);
void meter_show(struct meter *meter, uint64_t done, uint64_t total);
void meter_stop(struct meter *meter);

/* Writes a snapshot with a meter, commits it, and says so. */
int write_snapshot_aloud(const char *path, struct snapshot_spec *spec, struct error *err);
