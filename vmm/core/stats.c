#include "vmm/core/stats.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "vmm/host/report.h"

#define NS_PER_US 1000

void timeline_end_phase(struct timeline *timeline, const char *name)
{
	assert(timeline->phase_count < MAX_PHASES);
	timeline->phases[timeline->phase_count].name = name;
	timeline->phases[timeline->phase_count++].end_ns = monotonic_ns();
}

/* Asks the kernel, so nothing is left out: all anonymous memory, in guest RAM and outside it. */
static void add_memory_use(json_object *stats, const struct ram *ram)
{
	static const char field[] = "Anonymous:";
	FILE *maps = fopen("/proc/self/smaps", "re");
	uint64_t size_bytes[2] = { 0 };
	size_t capacity = 0;
	bool in_ram = false;
	char *line = NULL, *end;

	if (!maps)
		return;
	while (getline(&line, &capacity, maps) > 0) {
		uint64_t start = strtoull(line, &end, 16);

		if (*end == '-')
			in_ram = start - (uintptr_t)ram->memory.host < ram->memory.size_bytes;
		else if (!strncmp(line, field, strlen(field)))
			size_bytes[in_ram] += strtoull(line + strlen(field), NULL, 10) * KIB;
	}
	free(line);
	fclose(maps);
	json_add_count(stats, "guest_resident_bytes", size_bytes[true]);
	json_add_count(stats, "overhead_bytes", size_bytes[false]);
}

void stats_add_latency(json_object *stats, const char *key, const struct latency *latency,
		       uint64_t unit_ns)
{
	static const struct {
		const char *name;
		unsigned int percent;
	} percentiles[] = { { "p50", 50 }, { "p90", 90 }, { "p99", 99 }, { "max", 100 } };
	json_object *values = json_add_object(stats, key);

	for (size_t i = 0; i < ARRAY_SIZE(percentiles); i++)
		json_add_fraction(values, percentiles[i].name,
				  latency_percentile_ns(latency, percentiles[i].percent), unit_ns);
}

void stats_add_counters(json_object *stats, const struct counters *counters, uint64_t bytes_read)
{
	json_add_count(stats, "demand_faults", counters->demand_faults);
	json_add_count(stats, "pages_copied", counters->pages_copied);
	json_add_count(stats, "pages_zeroed", counters->pages_zeroed);
	json_add_count(stats, "pages_poisoned", counters->pages_poisoned);
	json_add_count(stats, "pages_shared", counters->pages_shared);
	json_add_count(stats, "pages_prefetched", counters->pages_prefetched);
	json_add_count(stats, "bytes_read", bytes_read);
	stats_add_latency(stats, "fault_latency_us", &counters->latency, NS_PER_US);
}

void stats_add_paging(json_object *stats, const struct paging *paging)
{
	json_add_count(stats, "second_level_faults", paging->faults);
	json_add_count(stats, "mapped_bytes", paging->mapped_bytes);
	json_add_count(stats, "huge_mapped_bytes", paging->huge_bytes);
}

void stats_add_moment(json_object *times, const char *key, uint64_t start_ns, uint64_t at_ns)
{
	if (at_ns)
		json_add_fraction(times, key, at_ns - start_ns, NS_PER_MS);
	else
		json_object_object_add(times, key, NULL);
}

json_object *stats_of_machine(const struct machine *machine, const struct timeline *timeline)
{
	uint64_t start_ns = timeline->start_ns, previous_ns = start_ns;
	json_object *stats = json_object_new_object(), *times;
	const struct ram *ram = machine->ram;
	const struct space_state *state =
		ram->memory.client ? pager_client_state(ram->memory.client) : NULL;
	const struct share *share = ram->memory.share;
	struct counters counters = { 0 };
	struct paging paging;
	struct error err;

	json_add_count(stats, "vcpus", machine->model.vcpu_count);
	json_add_count(stats, "ram_bytes", machine->ram->memory.size_bytes);
	json_add_text(stats, "write_tracking", tracking_names[tracker_way(&ram->tracker)]);
	json_add_text(stats, "cache", share ? share->filled ? "filled" : "partial" : "none");
	if (state)
		counters_add(&counters, &state->counters);
	counters.pages_shared += lazy_memory_count_direct(&ram->memory);
	stats_add_counters(stats, &counters, state ? pager_bytes_read(ram->pager) : 0);
	if (paging_read(machine, &paging, &err))
		report_error(&err);
	else
		stats_add_paging(stats, &paging);

	times = json_add_object(stats, "phases_ms");
	for (size_t i = 0; i < timeline->phase_count; i++) {
		stats_add_moment(times, timeline->phases[i].name, previous_ns,
				 timeline->phases[i].end_ns);
		previous_ns = timeline->phases[i].end_ns;
	}
	times = json_add_object(stats, "time_ms");
	stats_add_moment(times, "first_instruction", start_ns, machine->first_run_ns);
	stats_add_moment(times, "hot_set_loaded", start_ns, state ? state->hot_loaded_ns : 0);
	stats_add_moment(times, "all_loaded", start_ns, state ? state->all_loaded_ns : 0);
	stats_add_moment(times, "total", start_ns, timeline->end_ns ?: monotonic_ns());
	add_memory_use(stats, machine->ram);
	return stats;
}

int stats_write(json_object *stats, struct output *output, struct error *err)
{
	int result = output_printf(output, err, "%s\n", json_pretty(stats));

	json_object_put(stats);
	if (result)
		return -1;
	return output_commit(output, err);
}
