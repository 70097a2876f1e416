#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "vmm/cli/summary.h"
#include "vmm/json.h"

static const char help[] =
	"Usage: thaw inspect SNAPSHOT [--json]\n"
	"\n"
	"Says what a snapshot holds. It reads the index and not the pages; 'thaw verify' reads all.\n"
	"\n"
	"  --json   print JSON\n"
	"\n"
	"Example:\n"
	"  thaw inspect app.thaw\n";

/* Those that the index does not name. */
static uint64_t other_pages(const struct summary *summary)
{
	const struct survey *survey = &summary->survey;

	return summary->footer.page_count - survey_data_pages(survey) - survey->pages[BLOCK_ZERO] -
	       survey->bad.page_count - survey->damaged.page_count;
}

static uint64_t zero_pages(const struct summary *summary)
{
	return summary->survey.pages[BLOCK_ZERO] + (summary->parent ? 0 : other_pages(summary));
}

static void add_ranges(json_object *object, const char *key, const struct page_list *list)
{
	const struct page_range *ranges = (const void *)list->ranges.data;
	json_object *array = json_add_array(object, key);

	for (size_t i = 0; i < list->ranges.size_bytes / sizeof(*ranges); i++) {
		json_object *range = json_object_new_object();

		json_add_count(range, "first", ranges[i].first);
		json_add_count(range, "count", ranges[i].count);
		json_object_array_add(array, range);
	}
}

static void print_json(const struct summary *summary, const char *id)
{
	const struct disk_footer *footer = &summary->footer;
	const struct survey *survey = &summary->survey;
	json_object *all = json_object_new_object(), *part;

	json_add_count(all, "format_version", footer->version);
	json_add_text(all, "id", id);
	json_add_count(all, "file_bytes", footer->total_bytes);
	json_add_count(all, "ram_bytes", footer->page_count * PAGE_BYTES);
	json_add_count(all, "pages", footer->page_count);
	json_add_count(all, "data_pages", survey_data_pages(survey));
	json_add_count(all, "zero_pages", zero_pages(summary));
	json_add_count(all, "inherited_pages", summary->parent ? other_pages(summary) : 0);
	json_object_object_add(all, "parent",
			       summary->parent ? json_object_new_string(summary->parent) : NULL);
	json_add_count(all, "bad_pages", survey->bad.page_count);
	add_ranges(all, "bad_ranges", &survey->bad);
	json_add_count(all, "hot_pages", summary->hot_pages);
	json_add_count(all, "hot_bytes", footer->hot_bytes);
	part = json_add_object(all, "compression");
	json_add_count(part, "none", survey->pages[BLOCK_RAW]);
	json_add_count(part, "lz4", survey->pages[BLOCK_LZ4]);
	json_add_count(part, "zstd", survey->pages[BLOCK_ZSTD]);
	if (summary->model.vcpu_count) {
		part = json_add_object(all, "machine");
		json_add_count(part, "vcpus", summary->model.vcpu_count);
		json_add_count(part, "tsc_khz", summary->model.tsc_khz);
	} else {
		json_object_object_add(all, "machine", NULL);
	}
	puts(json_pretty(all));
	json_object_put(all);
}

static void print_text(const struct summary *summary, const char *id)
{
	const struct disk_footer *footer = &summary->footer;
	const struct survey *survey = &summary->survey;

	printf("format   %u\n", footer->version);
	printf("id       %s\n", id);
	printf("file     %s\n", format_size(footer->total_bytes).text);
	printf("RAM      %s, %" PRIu64 " pages\n",
	       format_size(footer->page_count * PAGE_BYTES).text, footer->page_count);
	printf("data     %" PRIu64 " pages: %" PRIu64 " zstd, %" PRIu64 " lz4, %" PRIu64
	       " uncompressed\n",
	       survey_data_pages(survey), survey->pages[BLOCK_ZSTD], survey->pages[BLOCK_LZ4],
	       survey->pages[BLOCK_RAW]);
	printf("zero     %" PRIu64 " pages\n", zero_pages(summary));
	if (summary->parent)
		printf("parent   %s, for %" PRIu64 " pages\n", summary->parent,
		       other_pages(summary));
	print_page_list("bad      ", &survey->bad);
	if (summary->hot_pages)
		printf("hot set  %" PRIu64 " pages, stored in %s\n", summary->hot_pages,
		       format_size(footer->hot_bytes).text);
	else
		puts("hot set  none; see 'thaw pack --help'");
	if (summary->model.vcpu_count)
		printf("machine  %u vCPU%s, TSC at %u kHz\n", summary->model.vcpu_count,
		       summary->model.vcpu_count > 1 ? "s" : "", summary->model.tsc_khz);
	else
		puts("machine  none: this is RAM alone");
}

static int inspect(struct snapshot *snapshot, bool json)
{
	char id[2 * SNAPSHOT_ID_BYTES + 1];
	struct summary summary;
	struct error err;
	int status;

	if (summary_read(&summary, snapshot, false, &err))
		return report_error(&err);
	for (size_t i = 0; i < SNAPSHOT_ID_BYTES; i++)
		sprintf(id + 2 * i, "%02x", summary.footer.id[i]);
	if (json)
		print_json(&summary, id);
	else
		print_text(&summary, id);
	status = summary.survey.damaged.page_count ? EXIT_FAILURE : EXIT_SUCCESS;
	if (status)
		report("the index of %s is damaged; 'thaw verify' lists the pages that are lost",
		       snapshot->pages.name);
	survey_free(&summary.survey);
	return status;
}

static int run(const struct command *command, int argc, char **argv)
{
	const char *path = NULL;
	bool json = false;
	const struct argument table[] = {
		{ "SNAPSHOT", .text = &path },
		{ "json", .flag = &json },
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table);
	struct snapshot *snapshot;
	struct error err;

	if (status != CLI_GO_ON)
		return status;
	snapshot = snapshot_open(path, &err);
	status = snapshot ? inspect(snapshot, json) : report_error(&err);
	snapshot_close(snapshot);
	return status;
}

const struct command inspect_command = { "inspect", "say what a snapshot holds", help, run };
