/* A disk image that is an annex of a snapshot. Its blocks are checked as they are read. */
#pragma once

#include "snapshot-format/read/snapshot.h"
#include "snapshot-format/write/writer.h"

/*
 * Unlike other byte sources, it is for one thread at a time. If `records`, it notes what is read.
 */
struct byte_source *embedded_open(struct snapshot *snapshot, unsigned int number, bool records,
				  struct error *err);

/* Starts storage on its hot set. */
void embedded_prefetch(struct byte_source *image);

/* Appends the pages that have been read, in the order of their first use. */
int embedded_add_to_trace(struct byte_source *image, struct trace *trace, struct error *err);

/* Lends it to a writer. */
int embedded_describe(struct byte_source *image, struct annex_spec *annex, struct error *err);

bool embedded_is_pinned(struct byte_source *image);

/* Its RAM id, which is the digest of the file that it was made from. */
const uint8_t *embedded_id(struct byte_source *image);
