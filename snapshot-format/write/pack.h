/* Gets ready to write a snapshot again. */
#pragma once

#include "snapshot-format/read/snapshot.h"
#include "snapshot-format/write/writer.h"

/*
 * Fills in a spec whose pages are those of `file`, or of a raw image if that is NULL. The hot set
 * comes from the traces if there are any. Call pack_free() afterwards, even if this fails.
 */
int pack_prepare(struct snapshot_spec *spec, struct snapshot *file, const char *output,
		 const char *const *trace_paths, size_t trace_count, struct error *err);
void pack_free(struct snapshot_spec *spec);
