/* Looks at all of one file of a snapshot: counts what it holds, and checks it. */
#pragma once

#include "snapshot-format/snapshot.h"

struct page_range {
	uint64_t first;
	uint64_t count;
};

/* Some pages, as ascending ranges. */
struct page_list {
	struct buffer ranges; /* of struct page_range */
	uint64_t page_count;
};

struct survey {
	uint64_t pages[BLOCK_KINDS]; /* by the kind of their block */
	uint64_t stored_bytes;
	struct page_list bad;	  /* marked so */
	struct page_list damaged; /* lost */
	const char *flaw;	  /* a damaged part of the file that costs no page, or NULL */
};

/* Reads only the index, so it finds only the damage that is in there. */
int survey_index(struct snapshot *snapshot, struct survey *survey, struct error *err);

/* Reads and checks every byte. Damage goes in the survey, and is not a failure. */
int survey_everything(struct snapshot *snapshot, const struct progress *progress,
		      struct survey *survey, struct error *err);

void survey_free(struct survey *survey);

static inline uint64_t survey_data_pages(const struct survey *survey)
{
	return survey->pages[BLOCK_RAW] + survey->pages[BLOCK_LZ4] + survey->pages[BLOCK_ZSTD];
}
