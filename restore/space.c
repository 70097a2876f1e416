#include "restore/space.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

/* Never written. It is not const so that it takes no room in the program's file. */
static uint8_t zeros[WINDOW_BYTES];

static int check_region(const struct region *region, uint64_t page_count, struct error *err)
{
	if (!region->page_count || !range_fits(region->first_page, region->page_count, page_count))
		return fail(err, ERANGE,
			    "a region of %" PRIu64 " pages from page %" PRIu64
			    " does not fit in the %" PRIu64
			    " pages of the snapshot; use the snapshot of this memory",
			    region->page_count, region->first_page, page_count);
	if (region->host_addr % PAGE_BYTES)
		return fail(err, EINVAL, "the region at %#" PRIx64 " does not start on a page",
			    region->host_addr);
	return 0;
}

int space_init(struct space *space, const struct uffd *uffd, const struct region *regions,
	       size_t region_count, uint64_t page_count, struct error *err)
{
	*space = (struct space){ .uffd = *uffd, .region_count = region_count };
	for (size_t i = 0; i < region_count; i++) {
		if (check_region(&regions[i], page_count, err))
			return -1;
	}
	space->regions = allocate(region_count * sizeof(*regions), err);
	if (!space->regions || page_set_init(&space->loaded, page_count, err) ||
	    page_set_init(&space->bad, page_count, err)) {
		space_free(space);
		return -1;
	}
	memcpy(space->regions, regions, region_count * sizeof(*regions));
	return 0;
}

void space_free(struct space *space)
{
	page_set_free(&space->bad);
	page_set_free(&space->loaded);
	free(space->regions);
}

bool space_find_page(const struct space *space, uint64_t host_addr, uint64_t *page)
{
	for (size_t i = 0; i < space->region_count; i++) {
		const struct region *region = &space->regions[i];
		uint64_t index = (host_addr - region->host_addr) / PAGE_BYTES;

		if (index < region->page_count) {
			*page = region->first_page + index;
			return true;
		}
	}
	return false;
}

/* Returns the number of pages filled. */
static int fill_run(const struct space *space, enum uffd_fill how, uint64_t host_addr,
		    uint64_t size_bytes, const uint8_t *data, struct error *err)
{
	uint64_t step_bytes = size_bytes;
	int filled = 0;

	for (uint64_t done = 0; done < size_bytes;) {
		uint64_t try_bytes = MIN(step_bytes, size_bytes - done);
		int64_t result =
			uffd_fill(&space->uffd, how, host_addr + done, try_bytes, data + done);

		if (result > 0) {
			filled += result / PAGE_BYTES;
			done += result;
		} else if (result == -ENOENT && try_bytes > PAGE_BYTES) {
			/* One call cannot cross from one mapping of the kernel's to the next. */
			step_bytes = PAGE_BYTES;
		} else if (result == -EEXIST || result == -ENOENT) {
			/* Another thread was faster, or the page is no longer ours to fill. */
			done += PAGE_BYTES;
		} else if (result != -EAGAIN) {
			errno = (int)-result;
			return fail_errno(err, "cannot install a page of guest memory");
		}
	}
	return filled;
}

/* Installs the first run of like pages in *mask, and takes it out. */
static int install_run(struct space *space, uint64_t window_addr, uint64_t *mask, uint64_t written,
		       const struct window_pages *pages, struct error *err)
{
	uint64_t zero = *mask & ~(pages->data | pages->bad), run;
	_Atomic uint64_t *counter = &space->pages_zeroed;
	unsigned int first = mask_first(*mask);
	enum uffd_fill how = UFFD_FILL_COPY;
	const uint8_t *data = zeros;
	int filled;

	if (pages->data & page_bit(first)) {
		run = window_pages_first_run(pages, *mask & pages->data);
		data = pages->bytes[first];
		counter = &space->pages_copied;
	} else if (pages->bad & page_bit(first)) {
		run = mask_first_run(*mask & pages->bad);
		how = UFFD_FILL_POISON;
		counter = NULL;
	} else if (written & page_bit(first)) {
		run = mask_first_run(zero & written);
	} else {
		run = mask_first_run(zero & ~written);
		how = UFFD_FILL_ZERO;
	}
	*mask &= ~run;
	filled = fill_run(space, how, window_addr + first * PAGE_BYTES,
			  mask_count(run) * PAGE_BYTES, data, err);
	if (filled > 0 && counter)
		*counter += filled;
	return filled;
}

int space_install(struct space *space, uint64_t window, uint64_t mask, uint64_t written,
		  const struct window_pages *pages, struct error *err)
{
	uint64_t to_fill = space_can_poison(space) ? mask : mask & ~pages->bad;
	int installed = 0;

	space->pages_poisoned += mask_count(page_set_add(&space->bad, window, mask & pages->bad));
	for (size_t i = 0; i < space->region_count; i++) {
		const struct region *region = &space->regions[i];
		uint64_t rest = to_fill & window_mask(window, region->first_page,
						      region->first_page + region->page_count);
		uint64_t window_addr = region->host_addr +
				       (window * WINDOW_PAGES - region->first_page) * PAGE_BYTES;

		while (rest) {
			int filled = install_run(space, window_addr, &rest, written, pages, err);

			if (filled < 0)
				return -1;
			installed += filled;
		}
	}
	page_set_add(&space->loaded, window, mask);
	return installed;
}

void space_unregister(struct space *space)
{
	for (size_t i = 0; i < space->region_count; i++)
		uffd_unregister(&space->uffd, space->regions[i].host_addr,
				space->regions[i].page_count * PAGE_BYTES);
}
