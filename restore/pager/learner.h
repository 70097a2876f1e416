/* Makes the hot set for the next restore out of what this one has had to load, with no trace. */
#pragma once

#include "snapshot-format/layout/hot.h"

struct learner;

/* Borrows the hot set that is being prefetched. */
struct learner *learner_create(const struct hot_set *inherited, uint64_t page_count,
			       struct error *err);

/* The learner may be NULL. */
void learner_destroy(struct learner *learner);

/* For pages that a fault has led to. Any thread may call this. */
void learner_note(struct learner *learner, uint64_t window, uint64_t mask);

int learner_make_hot_set(struct learner *learner, struct hot_set *hot, struct error *err);
