/* Memory as it is at one instant, to be read while it goes on being written. */
#pragma once

#include "restore/pager/memory.h"
#include "restore/tracking/capture.h"

/* The most that is held in copies. */
#define LIVE_BUFFER_BYTES (32 * MIB)

/*
 * The instant is this call, during which nothing may write. The memory has synchronous write
 * protection, and until the source is gone none of it may be dropped. Each page can be read once.
 *
 * With `lends`, pages are read in place, and a write to them waits until that reader is next used.
 * It is for readers that take whole windows, wait for nothing, and are soon done.
 */
struct page_source *live_open(struct lazy_memory *memory, const struct capture_spec *spec,
			      bool lends, struct error *err);
