/* A page source that keeps what another has read and checked, so that many clients cost as one. */
#pragma once

#include "snapshot-format/pages.h"

/*
 * Keeps up to limit_bytes of pages, the first that are asked for, and passes on the rest. They are
 * in memory that a forked process shares, and either may be killed at any time.
 */
struct page_source *cache_open(struct page_source *source, uint64_t limit_bytes, struct error *err);
