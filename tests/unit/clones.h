/* Memory of the test's own that maps the shared cache, and snapshots for it. */
#pragma once

#include "restore/pager/memory.h"
#include "restore/share/fill.h"
#include "restore/share/folder.h"
#include "tests/unit/paged.h"

/* Four blocks of 2 MiB, unless a test makes an image of its own. */
#define PAGE_COUNT 2048
#define RAM_BYTES  (PAGE_COUNT * PAGE_BYTES)

struct clone {
	/* The test may set these before clone_start(). */
	enum {
		CLONE_SHARING, /* as with --share */
		CLONE_GUARDED, /* as with --share and --record */
		CLONE_PLAIN,   /* finds a filled cache */
	} kind;
	enum prefetch prefetch;
	bool without_events;

	struct hot_set hot;
	struct pager *pager;
	struct lazy_memory memory;
	const struct counters *counters;
};

void clone_start(struct clone *clone, const char *path);
void clone_stop(struct clone *clone);

static inline uint8_t *clone_page(const struct clone *clone, uint64_t page)
{
	return clone->memory.host + page * PAGE_BYTES;
}

/* Checks all of a snapshot through a clone that shares. */
void read_through(const char *path, const struct image *image);

struct share_usage usage_after(bool clear);
struct fill_totals fill(const char *path);

/*
 * Writes "a", "b" and "c" from the image that becomes the test's state, and gives them a folder for
 * their caches. Pages 0 to 99 are hot, with page 1 written, and pages 1000 to 1099 are zero.
 */
int make_sample(void **state);
int free_sample(void **state);

#define with_sample(test) cmocka_unit_test_setup_teardown(test, make_sample, free_sample)
