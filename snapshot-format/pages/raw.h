/* Raw RAM images: the pages back to back, as in Firecracker's memory file. */
#pragma once

#include "snapshot-format/pages/pages.h"
#include "snapshot-format/storage/bytes.h"
#include "snapshot-format/storage/output.h"

/* Opens a raw image as a page source. Its holes are not read. */
struct page_source *raw_open(const char *path, struct error *err);

/* Takes over bytes, even on failure. */
struct page_source *raw_open_bytes(struct byte_source *bytes, struct error *err);

/*
 * Writes a raw image, with holes for zero pages. Such an image has no way to say that a page is
 * bad, so one is an error unless `salvage` asks for zeros in its place. Counts them in *bad_pages.
 */
int raw_write(struct output *output, struct page_source *source, bool salvage,
	      const struct progress *progress, uint64_t *bad_pages, struct error *err);
