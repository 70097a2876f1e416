#include "vmm/pool/lessons.h"

#include "restore/tracking/pagemap.h"
#include "vmm/machine/prefault.h"

static size_t shared_bytes(const struct lessons *lessons)
{
	return 2 * window_count(lessons->page_count) * sizeof(uint64_t);
}

int lessons_init(struct lessons *lessons, uint64_t page_count, struct error *err)
{
	uint64_t windows = window_count(page_count);
	_Atomic uint64_t *masks;

	lessons->page_count = page_count;
	masks = shared_allocate(shared_bytes(lessons), err);
	if (!masks)
		return -1;
	lessons->touched = (struct page_set){ masks, windows };
	lessons->written = (struct page_set){ masks + windows, windows };
	return 0;
}

void lessons_free(struct lessons *lessons)
{
	sparse_free(lessons->touched.masks, shared_bytes(lessons));
}

/* What is mapped adds up, to a limit. What is kept is bounded, so it replaces what was. */
int lessons_learn(struct lessons *lessons, const struct ram *ram, struct error *err)
{
	const struct page_set *kept = rewinder_kept(ram->rewinder);
	uint64_t count = page_set_count(&lessons->touched);
	struct page_set mapped;
	int result = page_set_init(&mapped, lessons->page_count, err);

	if (!result)
		result = pagemap_find_mapped(&ram->memory, &mapped, err);
	for (uint64_t window = 0; !result && window < mapped.window_count; window++) {
		uint64_t written = page_set_get(kept, window);

		if (count < MAX_UNASKED_PAGES)
			count += mask_count(page_set_add(&lessons->touched, window,
							 page_set_get(&mapped, window)));
		page_set_remove(&lessons->written, window, ~written);
		page_set_add(&lessons->written, window, written);
	}
	page_set_free(&mapped);
	return result;
}

int lessons_apply(const struct lessons *lessons, struct hot_set *hot, struct error *err)
{
	struct hot_set learnt;

	if (hot_set_of_pages(&learnt, &lessons->touched, &lessons->written, lessons->page_count,
			     err))
		return -1;
	if (learnt.batch_count) {
		hot_set_free(hot);
		*hot = learnt;
	}
	return 0;
}
