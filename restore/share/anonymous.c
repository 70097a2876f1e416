#include "restore/share/anonymous.h"

#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>

#include "restore/mapping.h"

struct anonymous_file {
	struct cache_file file;
	uint64_t limit_bytes;
};

static bool reserve_anonymous(struct cache_file *file, uint64_t size_bytes)
{
	struct stat status;

	return !fstat(file->fd, &status) &&
	       status.st_blocks * 512 + size_bytes <=
		       container_of(file, struct anonymous_file, file)->limit_bytes;
}

static void close_anonymous(struct cache_file *file)
{
	close_if_open(file->fd);
	free(container_of(file, struct anonymous_file, file));
}

struct cache_file *cache_file_adopt(int fd, struct error *err)
{
	struct anonymous_file *own = fd < 0 ? NULL : calloc(1, sizeof(*own));

	if (!own) {
		error_set_errno(err, "cannot make the page cache");
		close_if_open(fd);
		return NULL;
	}
	own->file =
		(struct cache_file){ fd, .reserve = reserve_anonymous, .close = close_anonymous };
	return &own->file;
}

struct cache_file *cache_file_anonymous(uint64_t limit_bytes, struct error *err)
{
	struct cache_file *file = cache_file_adopt(memfd_create("thaw-cache", MFD_CLOEXEC), err);

	if (file)
		container_of(file, struct anonymous_file, file)->limit_bytes = limit_bytes;
	return file;
}

struct freezer {
	/* Fixed while the threads run. */
	struct page_source *source, *cache;
	const struct page_set *wanted;
	const struct progress *progress;

	struct page_set taken;
	_Atomic uint64_t next_window;

	/* Under the lock. */
	pthread_mutex_t lock;
	struct error *err;
	bool failed;
};

/* One that a guest is waiting to write to goes first. */
static bool take_window(struct freezer *freezer, uint64_t *window)
{
	struct page_source *source = freezer->source;
	uint64_t mask;

	do {
		if (!source->ops->next_urgent || !source->ops->next_urgent(source, window, &mask)) {
			do
				*window = freezer->next_window++;
			while (*window < freezer->wanted->window_count &&
			       !page_set_get(freezer->wanted, *window));
		}
		if (*window >= freezer->wanted->window_count)
			return false;
	} while (!page_set_add(&freezer->taken, *window, WHOLE_WINDOW));
	return true;
}

/* To fill one huge page is quicker than to allocate 512 small ones, and to map it is too. */
static bool starts_full_block(const struct freezer *freezer, uint64_t window, uint64_t data)
{
	if (window % HUGE_PAGE_WINDOWS || mask_count(data) < WINDOW_PAGES / 2)
		return false;
	for (uint64_t next = window + 1; next < window + HUGE_PAGE_WINDOWS; next++) {
		if (next >= freezer->wanted->window_count || !page_set_get(freezer->wanted, next))
			return false;
	}
	return true;
}

static void freeze_windows(void *argument)
{
	struct freezer *freezer = argument;
	struct page_reader *reader = NULL;
	struct window_pages pages;
	struct error err;
	uint64_t window;

	for (bool go_on = true; go_on && take_window(freezer, &window);) {
		int result = page_source_read(freezer->cache, &reader, window, WHOLE_WINDOW, &pages,
					      &err);

		if (!result && !cache_has_window(freezer->cache, window))
			result = fail(&err, ENOMEM,
				      "there is no memory for a copy of the guest's; free some");
		if (!result && starts_full_block(freezer, window, pages.data))
			cache_expect_block(freezer->cache, window);
		pthread_mutex_lock(&freezer->lock);
		if (!result)
			result = progress_report(freezer->progress, window,
						 freezer->wanted->window_count, &err);
		if (result && !freezer->failed)
			*freezer->err = err;
		freezer->failed |= result;
		go_on = !freezer->failed;
		pthread_mutex_unlock(&freezer->lock);
	}
	page_reader_close(reader);
}

int cache_freeze(struct page_source *source, const struct page_set *set,
		 const struct progress *progress, struct error *err)
{
	struct freezer freezer = { source, .wanted = set, .progress = progress,
				   .lock = PTHREAD_MUTEX_INITIALIZER, .err = err };
	struct cache_file *file = cache_file_anonymous(UINT64_MAX, err);
	int fd = -1;

	if (!file)
		return -1;
	file->mapped_by_clients = true;
	freezer.cache = cache_open(source, file, err);
	if (!freezer.cache || page_set_init(&freezer.taken, source->page_count, err))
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
