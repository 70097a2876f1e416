#include "restore/share/freeze.h"

#include <fcntl.h>
#include <stdatomic.h>

#include "restore/mapping.h"
#include "restore/share/anonymous.h"

/* Each user of the file has its own copy of the patches, so they must stay few. */
#define MAX_PATCHES_IN_WINDOW (WINDOW_PAGES / 4)
#define MAX_PATCHES	      (16 * MIB / PAGE_BYTES)

struct freezer {
	/* Fixed while the threads run. */
	const struct freeze_spec *spec;
	struct page_source *cache;
	uint64_t window_count;

	struct page_set taken;
	_Atomic uint64_t next_window, patch_count;

	/* Under the lock. */
	pthread_mutex_t lock;
	struct error *err;
	bool failed;
};

struct readers {
	struct page_reader *source, *base;
};

static uint64_t suspects(const struct freeze_spec *spec, uint64_t window)
{
	return page_set_get(spec->changed, window) | page_set_get(spec->doubtful, window);
}

/* One that a guest is waiting to write to goes first. */
static bool take_window(struct freezer *freezer, uint64_t *window)
{
	struct page_source *source = freezer->spec->source;
	uint64_t mask;

	do {
		if (!source->ops->next_urgent || !source->ops->next_urgent(source, window, &mask)) {
			do
				*window = freezer->next_window++;
			while (*window < freezer->window_count &&
			       !suspects(freezer->spec, *window));
		}
		if (*window >= freezer->window_count)
			return false;
	} while (!page_set_add(&freezer->taken, *window, WHOLE_WINDOW));
	return true;
}

/* It stops once there are too many to be patches. */
static int find_changed(const struct freeze_spec *spec, struct readers *readers, uint64_t window,
			const struct window_pages *pages, uint64_t *changed, struct error *err)
{
	struct window_pages old;
	uint64_t doubtful;

	*changed = page_set_get(spec->changed, window);
	doubtful = page_set_get(spec->doubtful, window) & ~*changed;
	if (!doubtful || mask_count(*changed) > MAX_PATCHES_IN_WINDOW)
		return 0;
	if (page_source_read(spec->base, &readers->base, window, doubtful, &old, err))
		return -1;
	for_each_bit(i, doubtful) {
		if (mask_count(*changed) > MAX_PATCHES_IN_WINDOW)
			break;
		*changed |= window_pages_agree(pages, &old, i) ? 0 : page_bit(i);
	}
	return 0;
}

/* Only the pager can give a bad page, and it does not see the windows that are patched. */
static bool can_patch(struct freezer *freezer, uint64_t changed, const struct window_pages *pages)
{
	uint64_t count = mask_count(changed);

	return count <= MAX_PATCHES_IN_WINDOW && !(changed & pages->bad) &&
	       atomic_fetch_add(&freezer->patch_count, count) + count <= MAX_PATCHES;
}

/* To fill one huge page is quicker than to allocate 512 small ones, and to map it is too. */
static bool starts_full_block(const struct freezer *freezer, uint64_t window, uint64_t data)
{
	const struct freeze_spec *spec = freezer->spec;

	if (window % HUGE_PAGE_WINDOWS || mask_count(data) < WINDOW_PAGES / 2 ||
	    window + HUGE_PAGE_WINDOWS > freezer->window_count)
		return false;
	for (uint64_t next = window + 1; next < window + HUGE_PAGE_WINDOWS; next++) {
		if (mask_count(suspects(spec, next)) <= MAX_PATCHES_IN_WINDOW)
			return false;
	}
	return true;
}

static int freeze_window(struct freezer *freezer, struct readers *readers, uint64_t window,
			 struct error *err)
{
	const struct freeze_spec *spec = freezer->spec;
	struct window_pages pages;
	uint64_t kept;

	if (page_source_read(spec->source, &readers->source, window, WHOLE_WINDOW, &pages, err) ||
	    find_changed(spec, readers, window, &pages, &kept, err))
		return -1;
	if (!kept)
		return 0;
	if (!can_patch(freezer, kept, &pages))
		kept = WHOLE_WINDOW;
	if (starts_full_block(freezer, window, pages.data & kept))
		cache_expect_block(freezer->cache, window);
	if (!cache_put(freezer->cache, window, kept, &pages))
		return fail(err, ENOMEM, "there is no memory for a copy of the guest's; free some");
	return 0;
}

static void freeze_windows(void *argument)
{
	struct freezer *freezer = argument;
	const struct freeze_spec *spec = freezer->spec;
	struct readers readers = { 0 };
	struct error err;
	uint64_t window;

	for (bool go_on = true; go_on && take_window(freezer, &window);) {
		int result = freeze_window(freezer, &readers, window, &err);

		pthread_mutex_lock(&freezer->lock);
		if (!result)
			result = progress_report(spec->progress, window, freezer->window_count,
						 &err);
		if (result && !freezer->failed)
			*freezer->err = err;
		freezer->failed |= result;
		go_on = !freezer->failed;
		pthread_mutex_unlock(&freezer->lock);
	}
	page_reader_close(readers.source);
	page_reader_close(readers.base);
}

int cache_freeze(const struct freeze_spec *spec, struct error *err)
{
	struct freezer freezer = { spec, .window_count = spec->changed->window_count,
				   .lock = PTHREAD_MUTEX_INITIALIZER, .err = err };
	struct cache_file *file = cache_file_anonymous(UINT64_MAX, err);
	int fd = -1;

	if (!file)
		return -1;
	file->mapped_by_clients = true;
	freezer.cache = cache_open(spec->source, file, err);
	if (!freezer.cache || page_set_init(&freezer.taken, spec->source->page_count, err))
		goto out;
	run_on_every_cpu("freeze", freeze_windows, &freezer);
	if (freezer.failed)
		goto out;
	fd = fcntl(file->fd, F_DUPFD_CLOEXEC, 0);
	if (fd < 0)
		error_set_errno(err, "cannot keep a copy of the guest's memory");
out:
	page_set_free(&freezer.taken);
	page_source_put(freezer.cache);
	return fd;
}
