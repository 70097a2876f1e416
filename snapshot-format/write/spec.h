/* What a snapshot that is to be written will hold, and how. */
#pragma once

#include "snapshot-format/base/digest.h"
#include "snapshot-format/layout/hot.h"
#include "snapshot-format/pages/pages.h"

enum compression {
	COMPRESSION_AUTO, /* LZ4 for the hot set, where time counts, and zstd for the rest */
	COMPRESSION_NONE,
	COMPRESSION_LZ4,
	COMPRESSION_ZSTD,
};

/* The members are as for the snapshot itself. */
struct annex_spec {
	struct page_source *pages; /* or NULL for that of an ancestor which has this RAM id */
	struct hot_set hot;
	const uint8_t *ram_id;
	bool was_restored; /* from a snapshot; the writer does not look at this */
};

/* Only `pages` is required. */
struct snapshot_spec {
	struct page_source *pages;
	struct hot_set hot;
	struct buffer machine;
	struct annex_spec annexes[MAX_ANNEXES];
	unsigned int annex_count;
	bool has_images;	     /* see FEATURE_IMAGES */
	struct buffer parent_link;   /* makes a diff, which leaves the absent pages to its parent */
	struct digest parent_digest; /* a diff has no digest unless its parent has */
	bool is_transient;	     /* nobody could pin it, so it needs no digest */
	const uint8_t *ram_id;	     /* of the snapshot that is being written again, if any */
	const struct page_set *bad;  /* pages to mark, besides those that are bad in the source */
	bool thorough; /* no guest is waiting, so COMPRESSION_AUTO spends time on LZ4 */
	bool salvage;  /* mark damaged pages bad, instead of failing */
	enum compression compression;
	uint64_t max_fast_pages; /* unless 0, about the most that COMPRESSION_AUTO gives LZ4 */
	struct progress progress;
};
