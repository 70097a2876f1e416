/* A thread that makes huge pages of the complete blocks in caches that clones are filling. */
#pragma once

#include "restore/share/cache.h"

struct collapser;

/* Borrows the layers, each of which has a cache. */
struct collapser *collapser_start(const struct share_layer *layers, size_t layer_count,
				  struct error *err);

/* The collapser may be NULL. */
void collapser_stop(struct collapser *collapser);
