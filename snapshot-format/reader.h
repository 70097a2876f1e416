/* The page source operations of a snapshot. Use them through pages.h. */
#pragma once

#include "snapshot-format/pages.h"

struct page_reader *snapshot_reader_open(struct page_source *source, struct error *err);
int snapshot_reader_read(struct page_reader *base, uint64_t window, uint64_t want,
			 struct window_pages *pages, struct error *err);
void snapshot_reader_close(struct page_reader *base);
