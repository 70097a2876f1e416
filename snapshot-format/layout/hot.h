/* The hot set: the pages that a restore is expected to touch, and the order to load them in. */
#pragma once

#include "snapshot-format/layout/layout.h"
#include "snapshot-format/layout/trace.h"

/* All zeros is an empty set. */
struct hot_set {
	struct hot_batch *batches;
	size_t batch_count;
	bool is_broad; /* the named pages are likely to be enough, and their neighbours are a
			  reserve */
};

/*
 * So many different requests make a broad set, whose neighbours a private restore holds back. That
 * reads a third of the bytes, but with a set from one request it makes five times the faults.
 */
#define BROAD_REQUESTS 3

/* Predicts the next restore from traces of earlier ones, whose pages are all below page_count. */
int hot_set_build(struct hot_set *hot, const struct trace *traces, size_t trace_count,
		  uint64_t page_count, struct error *err);

/*
 * Makes one of just the touched pages that are below page_count, in the order of their addresses.
 */
int hot_set_of_pages(struct hot_set *hot, const struct page_set *touched,
		     const struct page_set *written, uint64_t page_count, struct error *err);

bool hot_set_is_valid(const struct hot_set *hot, uint64_t page_count);
uint64_t hot_set_page_count(const struct hot_set *hot);
void hot_set_free(struct hot_set *hot);
