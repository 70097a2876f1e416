#include "tests/unit/clones.h"

#include <stdlib.h>

void clone_start(struct clone *clone, const char *path)
{
	struct snapshot *snapshot = open_snapshot(path);
	struct share *share;

	ok(snapshot_read_hot_set(snapshot, &clone->hot, &test_err));
	if (clone->kind == CLONE_PLAIN)
		ok(share_find(&snapshot->pages, &share, &test_err));
	else
		share = share_open(&snapshot->pages, clone->kind == CLONE_GUARDED, &test_err);
	must(share);
	snapshot_close(snapshot);
	must(clone->pager = pager_create(&share->pages, &clone->hot, &test_err));
	ok(lazy_memory_start(&clone->memory, clone->pager, MEMORY_SHARED, share,
			     clone->without_events ? 0 : UFFD_FEATURE_EVENT_REMOVE,
			     (struct client_config){ .prefetch = clone->prefetch }, &test_err));
	share_put(share);
	clone->counters = &pager_client_state(clone->memory.client)->counters;
}

void clone_stop(struct clone *clone)
{
	lazy_memory_free(&clone->memory);
	pager_destroy(clone->pager);
	hot_set_free(&clone->hot);
}

void read_through(const char *path, const struct image *image)
{
	struct clone clone = { 0 };

	clone_start(&clone, path);
	ok(memcmp(clone.memory.host, image->bytes, clone.memory.size_bytes));
	clone_stop(&clone);
}

struct share_usage usage_after(bool clear)
{
	struct share_usage usage;

	ok(share_survey(clear, &usage, &test_err));
	return usage;
}

struct fill_totals fill(const char *path)
{
	struct snapshot *snapshot = open_snapshot(path);
	struct fill_totals totals;

	ok(share_fill(&snapshot->pages, NULL, &totals, &test_err));
	snapshot_close(snapshot);
	return totals;
}

int make_sample(void **state)
{
	char folder[] = "/dev/shm/thaw-test-XXXXXX";
	struct image *image = image_create(PAGE_COUNT, 0);
	struct snapshot_spec spec = { .pages = &image->pages,
				      .hot = hot_set_of_range(0, 100, PAGE_COUNT) };

	memset(image_page(image, 1000), 0, 100 * PAGE_BYTES);
	spec.hot.batches[0].written = page_bit(1);
	write_snapshot("a", &spec);
	write_snapshot("b", &spec);
	write_snapshot("c", &spec);
	hot_set_free(&spec.hot);
	*state = image;
	return !mkdtemp(folder) || setenv("THAW_SHARE_DIR", folder, true) ||
	       unsetenv("THAW_SHARE_LIMIT");
}

int free_sample(void **state)
{
	share_remove_folder();
	image_free(*state);
	return 0;
}
