#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "vmm/cli/needs.h"
#include "vmm/cli/summary.h"

static const char help[] =
	"Usage: thaw inspect SNAPSHOT [OPTION...]\n"
	"\n"
	"Says what a snapshot holds, and what a host needs to restore it: its parents, disks, taps and\n"
	"CPU. It reads the index and not the pages; 'thaw verify' reads all.\n"
	"\n"
	"  --json              print JSON\n" HELP_CHAIN "\n"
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
		json_object *range = json_append_object(array);

		json_add_count(range, "first", ranges[i].first);
		json_add_count(range, "count", ranges[i].count);
	}
}

struct id_text {
	char text[2 * SNAPSHOT_ID_BYTES + 1];
};

static struct id_text format_id(const uint8_t *id)
{
	struct id_text result;

	for (size_t i = 0; i < SNAPSHOT_ID_BYTES; i++)
		sprintf(result.text + 2 * i, "%02x", id[i]);
	return result;
}

static const char *parent_name(const struct snapshot *child)
{
	return child->parent ? child->parent->pages.name : child->parent_path;
}

static void add_ancestors(json_object *array, const struct snapshot *child)
{
	for (; child && child->parent_path; child = child->parent) {
		json_object *ancestor = json_append_object(array);

		json_add_text(ancestor, "path", parent_name(child));
		json_add_text(ancestor, "ram_id", format_id(child->parent_id).text);
		json_add_flag(ancestor, "found", child->parent);
	}
}

static void print_json(const struct summary *summary, const struct snapshot *snapshot)
{
	const struct disk_footer *footer = &summary->footer;
	const struct survey *survey = &summary->survey;
	json_object *all = json_object_new_object(), *part;

	json_add_count(all, "format_version", footer->version);
	json_add_text(all, "id", format_id(footer->id).text);
	json_add_text(all, "ram_id", format_id(footer->ram_id).text);
	json_add_text(all, "digest",
		      digest_is_none(&summary->digest) ? NULL :
							 digest_format(&summary->digest).text);
	json_add_count(all, "file_bytes", footer->total_bytes);
	json_add_count(all, "ram_bytes", footer->page_count * PAGE_BYTES);
	json_add_count(all, "pages", footer->page_count);
	json_add_count(all, "data_pages", survey_data_pages(survey));
	json_add_count(all, "zero_pages", zero_pages(summary));
	json_add_count(all, "inherited_pages", summary->parent ? other_pages(summary) : 0);
	json_add_text(all, "parent", summary->parent);
	add_ancestors(json_add_array(all, "ancestors"), snapshot);
	json_add_count(all, "bad_pages", survey->bad.page_count);
	add_ranges(all, "bad_ranges", &survey->bad);
	json_add_count(all, "hot_pages", summary->hot_pages);
	json_add_count(all, "hot_bytes", footer->hot_bytes);
	part = json_add_object(all, "compression");
	json_add_count(part, "none", survey->pages[BLOCK_RAW]);
	json_add_count(part, "lz4", survey->pages[BLOCK_LZ4]);
	json_add_count(part, "zstd", survey->pages[BLOCK_ZSTD]);
	json_object_object_add(all, "machine", json_object_get(summary->machine));
	puts(json_pretty(all));
	json_object_put(all);
}

static void print_text(const struct summary *summary, const struct snapshot *snapshot)
{
	const struct disk_footer *footer = &summary->footer;
	const struct survey *survey = &summary->survey;
	uint64_t vcpus;

	printf("format   %u\n", footer->version);
	printf("id       %s\n", format_id(footer->id).text);
	printf("RAM id   %s\n", format_id(footer->ram_id).text);
	printf("digest   %s\n", digest_is_none(&summary->digest) ?
					"none; 'thaw pack' gives it one" :
					digest_format(&summary->digest).text);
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
	for (const struct snapshot *child = snapshot; child && child->parent_path;
	     child = child->parent)
		printf("needs    %s, with RAM id %s%s\n", parent_name(child),
		       format_id(child->parent_id).text, child->parent ? "" : ": NOT FOUND");
	print_page_list("bad      ", &survey->bad);
	if (summary->hot_pages)
		printf("hot set  %" PRIu64 " pages, stored in %s\n", summary->hot_pages,
		       format_size(footer->hot_bytes).text);
	else
		puts("hot set  none; see 'thaw pack --help'");
	if (!summary->machine) {
		puts("machine  none: this is RAM alone");
		return;
	}
	vcpus = json_get_count(summary->machine, "vcpus");
	printf("machine  %" PRIu64 " vCPU%s, TSC at %" PRIu64 " kHz\n", vcpus, vcpus > 1 ? "s" : "",
	       json_get_count(summary->machine, "tsc_khz"));
	needs_print(summary->machine);
}

static int inspect(struct snapshot *snapshot, bool json)
{
	struct summary summary;
	struct error err;
	int status;

	if (summary_read(&summary, snapshot, false, &err))
		return report_error(&err);
	if (json)
		print_json(&summary, snapshot);
	else
		print_text(&summary, snapshot);
	status = summary.survey.damaged.page_count ? EXIT_FAILURE : EXIT_SUCCESS;
	if (status)
		report("the index of %s is damaged; 'thaw verify' lists the pages that are lost",
		       snapshot->pages.name);
	summary_free(&summary);
	return status;
}

static int run(const struct command *command, int argc, char **argv)
{
	const char *path = NULL;
	struct chain_arguments ancestry = { 0 };
	bool json = false;
	const struct argument table[] = {
		{ "SNAPSHOT", .text = &path },
		CHAIN_ARGUMENTS(ancestry),
		{ "json", .flag = &json },
		{ 0 },
	};
	int status = cli_parse(command, argc, argv, table);
	struct chain_options chain = cli_chain(&ancestry);
	struct snapshot *snapshot;
	struct error err, gap = { 0 };

	if (status != CLI_GO_ON)
		return status;
	chain.gap = &gap;
	snapshot = snapshot_open_with(path, &chain, &err);
	report_download(snapshot);
	status = snapshot ? inspect(snapshot, json) : report_error(&err);
	snapshot_close(snapshot);
	fflush(stdout);
	return gap.code ? report_error(&gap) : status;
}

const struct command inspect_command = { "inspect", "say what a snapshot holds", help, run };
