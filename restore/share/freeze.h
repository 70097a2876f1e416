/*
 * Copies what has changed in a page source to a file with no name, for cache_open_frozen(). That is
 * whole windows, which can be mapped, or patches: the few changed pages of a window. See share.h.
 */
#pragma once

#include "snapshot-format/pages/pages.h"

struct freeze_spec {
	struct page_source *source; /* each page of it is read once */
	const struct page_set *changed;
	const struct page_set *doubtful; /* these have changed too, unless `base` agrees on them */
	struct page_source *base;
	const struct progress *progress;
};

/* Returns the file's descriptor. */
int cache_freeze(const struct freeze_spec *spec, struct error *err);
