#include "snapshot-format/pack.h"

#include <stdlib.h>

#include "snapshot-format/survey.h"

/* LZ4 takes half as much room again as zstd, so at most this share of the data gets it. */
#define FAST_SHARE 2

static int build_hot_set(struct snapshot_spec *spec, const char *output, const char *const *paths,
			 size_t count, struct error *err)
{
	uint64_t page_count = spec->pages->page_count;
	struct trace *traces = allocate(count * sizeof(*traces), err);
	int result = 0;

	if (!traces)
		return -1;
	for (size_t i = 0; !result && i < count; i++) {
		result = output_check_distinct(output, paths[i], "one of the traces", err);
		if (!result)
			result = trace_read(&traces[i], paths[i], page_count, err);
	}
	if (!result)
		result = hot_set_build(&spec->hot, traces, count, page_count, err);
	for (size_t i = 0; i < count; i++)
		trace_free(&traces[i]);
	free(traces);
	return result;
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

int pack_prepare(struct snapshot_spec *spec, struct snapshot *file, const char *output,
		 const char *const *trace_paths, size_t trace_count, struct error *err)
{
	bool in_place; /* loses nothing, since the old file is only renamed away */

	spec->thorough = true;
	if (trace_count && build_hot_set(spec, output, trace_paths, trace_count, err))
		return -1;
	if (!file)
		return output_check_distinct(output, spec->pages->name,
					     "the image that is being packed", err);

	/* The RAM is the same, so the diffs of this snapshot are diffs of the new one too. */
	spec->ram_id = file->footer.ram_id;
	in_place = !file->wrapped && !(output && output_is_stream(output));
	if (snapshot_check_output(in_place ? file->parent : file, output, err) ||
	    limit_fast_pages(spec, file, err) ||
	    (!trace_count && snapshot_read_hot_set(file, &spec->hot, err)))
		return -1;
	for (; spec->annex_count < file->annex_count; spec->annex_count++) {
		struct snapshot *annex = snapshot_open_annex(file, spec->annex_count, err);

		if (!annex)
			return -1;
		spec->annexes[spec->annex_count] = &annex->pages;
	}
	return snapshot_read_machine(file, &spec->machine, err);
}

void pack_free(struct snapshot_spec *spec)
{
	hot_set_free(&spec->hot);
	while (spec->annex_count)
		page_source_put(spec->annexes[--spec->annex_count]);
	buffer_free(&spec->machine);
}
