#include "vmm/stats.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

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
			in_ram = start - (uintptr_t)ram->host < ram->size_bytes;
		else if (!strncmp(line, field, strlen(field)))
			size_bytes[in_ram] += strtoull(line + strlen(field), NULL, 10) * KIB;
	}
	free(line);
	fclose(maps);
	json_add_count(stats, "guest_resident_bytes", size_bytes[true]);
	json_add_count(stats, "overhead_bytes", size_bytes[false]);
}

static void add_pager_counts(json_object *stats, const struct pager_stats *pager)
{
	json_object *latency;

	json_add_count(stats, "demand_faults", pager->demand_faults);
	json_add_count(stats, "pages_copied", pager->pages_copied);
	json_add_count(stats, "pages_zeroed", pager->pages_zeroed);
	json_add_count(stats, "pages_poisoned", pager->pages_poisoned);
	json_add_count(stats, "pages_prefetched", pager->pages_prefetched);
	json_add_count(stats, "bytes_read", pager->bytes_read);
	latency = json_add_object(stats, "fault_latency_us");
	json_add_fraction(latency, "p50", pager->fault_p50_ns, NS_PER_US);
	json_add_fraction(latency, "p90", pager->fault_p90_ns, NS_PER_US);
	json_add_fraction(latency, "p99", pager->fault_p99_ns, NS_PER_US);
	json_add_fraction(latency, "max", pager->fault_max_ns, NS_PER_US);
}

static void add_moment(json_object *times, const char *key, uint64_t start_ns, uint64_t at_ns)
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
	struct pager_stats pager = { 0 };

	if (machine->ram->client)
		pager_get_stats(machine->ram->client, &pager);
	json_add_count(stats, "vcpus", machine->model.vcpu_count);
	json_add_count(stats, "ram_bytes", machine->ram->size_bytes);
	add_pager_counts(stats, &pager);

	times = json_add_object(stats, "phases_ms");
	for (size_t i = 0; i < timeline->phase_count; i++) {
		add_moment(times, timeline->phases[i].name, previous_ns,
			   timeline->phases[i].end_ns);
		previous_ns = timeline->phases[i].end_ns;
	}
	times = json_add_object(stats, "time_ms");
	add_moment(times, "first_instruction", start_ns, machine->first_run_ns);
	add_moment(times, "hot_set_loaded", start_ns, pager.hot_loaded_ns);
	add_moment(times, "all_loaded", start_ns, pager.all_loaded_ns);
	add_moment(times, "total", start_ns, timeline->end_ns ?: monotonic_ns());
	add_memory_use(stats, machine->ram);
	return stats;
}
