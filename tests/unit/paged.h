/* Memory of the test's own that a pager fills, through a real userfaultfd. */
#pragma once

#include "restore/pager/pager.h"
#include "tests/unit/support.h"

struct paged {
	/* The test may set these before paged_start(). */
	struct client_config config;
	struct hot_set hot;
	const struct region *regions; /* by default, all of the memory */
	size_t region_count;
	bool without_poison; /* as on a kernel before 6.6 */

	struct uffd uffd;
	uint8_t *memory;
	uint64_t page_count;
	struct page_set bad;
	struct fence fence;
	struct pager *pager;
	struct pager_client *client;
	atomic_uint loaded_calls, damaged_calls, failed_calls;
};

/* Maps and registers the memory. paged_start() does this if the test has not. */
void paged_map(struct paged *paged, uint64_t page_count);
void paged_start(struct paged *paged, struct page_source *source);
void paged_stop(struct paged *paged);

static inline const struct counters *paged_counters(const struct paged *paged)
{
	return &pager_client_state(paged->client)->counters;
}

static inline uint8_t *paged_page(const struct paged *paged, uint64_t page)
{
	return paged->memory + page * PAGE_BYTES;
}

bool is_resident(const void *page);

/* Reads a byte. Returns the signal that this raised, or 0. */
int signal_from_touching(const void *address);

/* Touches the pages, and checks their bytes. */
void assert_pages_match(const struct paged *paged, const struct image *image, uint64_t first_page,
			uint64_t end_page);

/* Checks that touching a page fails, in whichever way this kernel has. */
void assert_page_is_poisoned(struct paged *paged, uint64_t page);
