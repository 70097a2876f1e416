/* The hot set that a pool learns from its requests, for the guests that it starts later. */
#pragma once

#include "vmm/machine/ram.h"

/*
 * The sets are in memory that all the pool's processes share, with no lock. Whatever is in them, it
 * only decides which pages are mapped early.
 */
struct lessons {
	struct page_set touched, written;
	uint64_t page_count;
};

int lessons_init(struct lessons *lessons, uint64_t page_count, struct error *err);
void lessons_free(struct lessons *lessons);

/* Takes them from RAM that has served requests, and has just been rewound. */
int lessons_learn(struct lessons *lessons, const struct ram *ram, struct error *err);

/* Replaces a hot set, unless nothing has been learnt yet. */
int lessons_apply(const struct lessons *lessons, struct hot_set *hot, struct error *err);
