/* Looks at all of one file of a snapshot: counts what it holds, and checks it. */
#pragma once

#include "snapshot-format/read/snapshot.h"

struct page_range {
	uint64_t first;
	uint64_t count;
};

#define MAX_LISTED_RANGES 65536

/* Some pages, and the first of their ranges in ascending order. */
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

/* Has each file of a chain looked at, and each of its annexes, until that fails. */
int survey_each_part(struct snapshot *snapshot,
		     int (*look)(struct snapshot *part, struct error *err), struct error *err);

void survey_free(struct survey *survey);

static inline uint64_t survey_data_pages(const struct survey *survey)
{
	return survey->pages[BLOCK_RAW] + survey->pages[BLOCK_LZ4] + survey->pages[BLOCK_ZSTD];
}
