#include "snapshot-format/write/pack.h"

#include <stdlib.h>

#include "snapshot-format/read/survey.h"

/* LZ4 takes half as much room again as zstd, so at most this share of the data gets it. */
#define FAST_SHARE 2

struct traces {
	struct trace *items;
	size_t count;
};

static int traces_init(struct traces *traces, size_t count, struct error *err)
{
	traces->items = allocate(count * sizeof(*traces->items), err);
	traces->count = traces->items ? count : 0;
	return traces->items ? 0 : -1;
}

static void traces_free(struct traces *traces)
{
	while (traces->count)
		trace_free(&traces->items[--traces->count]);
	free(traces->items);
}

static int read_traces(struct traces *traces, const char *const *paths, uint64_t page_count,
		       const char *output, struct error *err)
{
	for (size_t i = 0; i < traces->count; i++) {
		if (output_check_distinct(output, paths[i], "one of the traces", err) ||
		    trace_read(&traces->items[i], paths[i], page_count, err))
			return -1;
	}
	return 0;
}

static int build_annex_hot_set(struct annex_spec *annex, unsigned int number,
			       const struct traces *traces, struct error *err)
{
	uint64_t page_count = annex->pages->page_count;
	struct traces parts;
	int result = traces_init(&parts, traces->count, err);

	for (size_t i = 0; !result && i < parts.count; i++)
		result =
			trace_of_annex(&parts.items[i], &traces->items[i], number, page_count, err);
	if (!result)
		result = hot_set_build(&annex->hot, parts.items, parts.count, page_count, err);
	traces_free(&parts);
	return result;
}

static int take_annexes(struct snapshot_spec *spec, struct snapshot *file,
			const struct traces *traces, struct error *err)
{
	spec->has_images = file->footer.required_features & FEATURE_IMAGES;
	for (unsigned int i = 0; i < file->annex_count; i++) {
		struct snapshot *annex = snapshot_open_annex(file, i, err);
		struct annex_spec *wanted = &spec->annexes[i];

		if (!annex)
			return -1;
		*wanted = (struct annex_spec){ &annex->pages, .ram_id = snapshot_ram_id(annex) };
		spec->annex_count++;
		if (traces->count ? build_annex_hot_set(wanted, i, traces, err) :
				    snapshot_read_hot_set(annex, &wanted->hot, err))
			return -1;
	}
	return 0;
}

static int limit_fast_pages(struct snapshot_spec *spec, struct snapshot *file, struct error *err)
{
	struct survey survey;

	while (file->parent)
		file = file->parent;
	if (survey_index(file, &survey, err))
		return -1;
	spec->max_fast_pages = survey_data_pages(&survey) / FAST_SHARE + 1;
	survey_free(&survey);
	return 0;
}

static int prepare(struct snapshot_spec *spec, struct snapshot *file, const char *output,
		   const struct traces *traces, struct error *err)
{
	bool in_place; /* loses nothing, since the old file is only renamed away */

	spec->thorough = true;
	if (traces->count &&
	    hot_set_build(&spec->hot, traces->items, traces->count, spec->pages->page_count, err))
		return -1;
	if (!file)
		return output_check_distinct(output, spec->pages->name,
					     "the image that is being packed", err);
	/* The RAM is the same, so the diffs of this snapshot are diffs of the new one too. */
	spec->ram_id = file->footer.ram_id;
	in_place = !file->wrapped && !(output && output_is_stream(output));
	if (snapshot_check_output(in_place ? file->parent : file, output, err) ||
	    limit_fast_pages(spec, file, err) ||
	    (!traces->count && snapshot_read_hot_set(file, &spec->hot, err)) ||
	    take_annexes(spec, file, traces, err))
		return -1;
	return snapshot_read_machine(file, &spec->machine, err);
}

int pack_prepare(struct snapshot_spec *spec, struct snapshot *file, const char *output,
		 const char *const *trace_paths, size_t trace_count, struct error *err)
{
	struct traces traces;
	bool failed = traces_init(&traces, trace_count, err) ||
		      read_traces(&traces, trace_paths, spec->pages->page_count, output, err) ||
		      prepare(spec, file, output, &traces, err);

	traces_free(&traces);
	return failed ? -1 : 0;
}

void pack_free(struct snapshot_spec *spec)
{
	hot_set_free(&spec->hot);
	while (spec->annex_count) {
		struct annex_spec *annex = &spec->annexes[--spec->annex_count];

		hot_set_free(&annex->hot);
		page_source_put(annex->pages);
	}
	buffer_free(&spec->machine);
}
