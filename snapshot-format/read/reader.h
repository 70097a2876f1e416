/* The page source operations of a snapshot. Use them through pages.h. */
#pragma once

#include "snapshot-format/layout/codec.h"
#include "snapshot-format/read/index.h"

struct reader {
	struct page_reader base;
	struct index index;
	struct codec codec;
	uint64_t window;
	uint64_t decoded; /* the pages of that window that are in `raw` */
	/*
	 * A window's worth each: of pages, of the bytes that they come from, and of joined pages.
	 */
	uint8_t *raw;
};

int snapshot_reader_read(struct page_reader *base, uint64_t window, uint64_t want,
			 struct window_pages *pages, struct error *err);
void snapshot_reader_close(struct page_reader *base);
