#include "vmm/cli/summary.h"

#include <inttypes.h>
#include <stdio.h>

#include "vmm/cli/needs.h"

#define MAX_PRINTED_RANGES 100

static int read_sections(struct summary *summary, struct snapshot *snapshot, struct error *err)
{
	struct saved_machine *saved;
	struct hot_set hot;
	int result;

	if (snapshot_read_hot_set(snapshot, &hot, err))
		return -1;
	summary->hot_pages = hot_set_page_count(&hot);
	hot_set_free(&hot);

	if (!snapshot_has_machine(snapshot))
		return 0;
	saved = saved_machine_read(snapshot, err);
	if (!saved)
		return -1;
	summary->machine = json_object_new_object();
	json_add_count(summary->machine, "vcpus", saved->model.vcpu_count);
	json_add_count(summary->machine, "tsc_khz", saved->model.tsc_khz);
	result = needs_describe(summary->machine, saved, err);
	saved_machine_free(saved);
	return result;
}

int summary_read(struct summary *summary, struct snapshot *snapshot, bool check_pages,
		 struct error *err)
{
	struct meter meter;
	struct progress progress = meter_start(&meter, "checking");
	int result;

	*summary = (struct summary){ .footer = snapshot->footer,
				     .parent = snapshot->parent ? snapshot->parent->pages.name :
								  snapshot->parent_path };
	result = snapshot_find_digest(snapshot, &summary->digest, err);
	if (!result)
		result = read_sections(summary, snapshot, err);
	if (!result && check_pages)
		result = survey_everything(snapshot, &progress, &summary->survey, err);
	else if (!result)
		result = survey_index(snapshot, &summary->survey, err);
	meter_stop(&meter);
	if (result)
		json_object_put(summary->machine);
	return result;
}

void summary_free(struct summary *summary)
{
	survey_free(&summary->survey);
	json_object_put(summary->machine);
}

void print_page_list(const char *label, const struct page_list *list)
{
	const struct page_range *ranges = (const void *)list->ranges.data;
	size_t count = list->ranges.size_bytes / sizeof(*ranges);

	printf("%s%" PRIu64 " page%s", label, list->page_count, list->page_count == 1 ? "" : "s");
	for (size_t i = 0; i < MIN(count, MAX_PRINTED_RANGES); i++) {
		printf("%s %" PRIu64, i ? "," : ":", ranges[i].first);
		if (ranges[i].count > 1)
			printf("-%" PRIu64, ranges[i].first + ranges[i].count - 1);
	}
	puts(count > MAX_PRINTED_RANGES ? " and more" : "");
}
