/*
 * One sparse file of a fixed size, laid out like the cache of a CPU. A chunk belongs to one set,
 * and within that takes the place that was used longest ago. So the limit holds by construction,
 * and there is nothing to count or to clean up.
 *
 * Nor is anything locked between processes. Each place has a checksum over its key and its bytes. A
 * writer that is killed, two that collide, and a disk that rots all come to the same: a miss.
 */
#include "snapshot-format/storage/store.h"

#include <assert.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "snapshot-format/base/checksum.h"
#include "snapshot-format/base/window.h"

#define MAX_WAYS	     16
#define DEFAULT_LIMIT_BYTES  (10 * GIB)
#define MAX_LIMIT_BYTES	     (8192 * GIB)
#define FALLBACK_LIMIT_BYTES (128 * MIB)

/* A set is a page of these, and then its chunks. */
struct entry {
	uint64_t key, chunk;
	uint64_t checksum;
	uint64_t used_s; /* 0 for a place that is free */
};
static_assert(sizeof(struct entry) == 32, "");

static uint64_t set_bytes(const struct store *store)
{
	return PAGE_BYTES + store->ways * CHUNK_BYTES;
}

static void lay_out(struct store *store, uint64_t limit_bytes)
{
	store->ways = MIN((limit_bytes - MIN(limit_bytes, PAGE_BYTES)) / CHUNK_BYTES, MAX_WAYS);
	store->set_count = limit_bytes / set_bytes(store);
}

static void make_folders(char *path)
{
	for (char *slash = path; (slash = strchr(slash + 1, '/')); *slash = '/') {
		*slash = '\0';
		mkdir(path, 0700);
	}
}

/* It holds guests' memory, and is believed, so it has to be ours alone. */
static int open_file(struct store *store)
{
	const char *folder = variable("THAW_CACHE_DIR"), *caches = variable("XDG_CACHE_HOME");
	const char *base = folder ?: caches ?: variable("HOME");
	struct stat status;
	int fd;

	if (!base || snprintf(store->path, PATH_MAX, "%s%s/fetched", base,
			      folder ? "" :
			      caches ? "/thaw" :
				       "/.cache/thaw") >= PATH_MAX)
		return -1;
	make_folders(store->path);
	fd = open(store->path, O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0600);
	if (fd < 0)
		return -1;
	errno = EPERM;
	if (!fstat(fd, &status) && S_ISREG(status.st_mode) && status.st_uid == geteuid() &&
	    !(status.st_mode & 077) &&
	    ((uint64_t)status.st_size <= store->set_count * set_bytes(store) ||
	     !ftruncate(fd, store->set_count * set_bytes(store))))
		return fd;
	close(fd);
	return -1;
}

int store_open(struct store *store, struct error *err)
{
	const char *limit = variable("THAW_CACHE_LIMIT");
	uint64_t limit_bytes = DEFAULT_LIMIT_BYTES;

	store->fd = -1;
	pthread_mutex_init(&store->lock, NULL);
	if (limit && (!parse_size(limit, &limit_bytes) || limit_bytes > MAX_LIMIT_BYTES ||
		      (limit_bytes && limit_bytes < MIB)))
		return fail(err, EINVAL,
			    "THAW_CACHE_LIMIT is 0, or a size from 1M to 8T, and not '%s'", limit);
	lay_out(store, limit_bytes);
	store->fd = store->ways ? open_file(store) : -1;
	if (store->fd >= 0)
		return 0;
	if (store->ways && variable("THAW_CACHE_DIR"))
		return fail_errno(
			err, "cannot use %s, in THAW_CACHE_DIR, as a cache of this user's alone",
			store->path);
	*store->path = '\0';
	lay_out(store, FALLBACK_LIMIT_BYTES);
	store->fd = scratch_file(false, err);
	return store->fd < 0 ? -1 : 0;
}

void store_close(struct store *store)
{
	close_if_open(store->fd);
}

struct place {
	uint64_t entry_offset, data_offset;
	struct entry entry;
};

/* Finds the chunk, or else the place for it. An object's chunks go round all the sets in turn. */
static bool find(const struct store *store, uint64_t key, uint64_t chunk, struct place *place)
{
	uint64_t start = (key % store->set_count + chunk) % store->set_count * set_bytes(store),
		 way = 0;
	struct entry entries[MAX_WAYS] = { 0 };
	bool found = false;

	if (pread(store->fd, entries, sizeof(entries), start) < 0)
		memset(entries, 0, sizeof(entries));
	for (uint64_t i = 0; i < store->ways && !found; i++) {
		found = entries[i].used_s && entries[i].key == key && entries[i].chunk == chunk;
		if (found || entries[i].used_s < entries[way].used_s)
			way = i;
	}
	*place = (struct place){ start + way * sizeof(*entries),
				 start + PAGE_BYTES + way * CHUNK_BYTES, entries[way] };
	return found;
}

static bool write_entry(const struct store *store, const struct place *place)
{
	return write_all_at(store->fd, &place->entry, sizeof(place->entry), place->entry_offset);
}

bool store_has(struct store *store, uint64_t key, uint64_t chunk)
{
	struct place place;

	return find(store, key, chunk, &place) && place.entry.checksum;
}

bool store_get(struct store *store, uint64_t key, uint64_t chunk, void *data, size_t size_bytes)
{
	uint64_t now_s = time(NULL);
	struct place place;

	if (!find(store, key, chunk, &place) ||
	    pread(store->fd, data, size_bytes, place.data_offset) != (ssize_t)size_bytes ||
	    place.entry.checksum != checksum_of(checksum(data, size_bytes), key, chunk))
		return false;
	if (place.entry.used_s != now_s)
		write_all_at(store->fd, &now_s, sizeof(now_s),
			     place.entry_offset + offsetof(struct entry, used_s));
	return true;
}

bool store_put(struct store *store, uint64_t key, uint64_t chunk, const void *data,
	       size_t size_bytes)
{
	struct place place;
	bool claimed;

	pthread_mutex_lock(&store->lock);
	find(store, key, chunk, &place);
	place.entry = (struct entry){ .key = key, .chunk = chunk, .used_s = time(NULL) };
	claimed = write_entry(store, &place);
	pthread_mutex_unlock(&store->lock);
	place.entry.checksum = checksum_of(checksum(data, size_bytes), key, chunk);
	return claimed && write_all_at(store->fd, data, size_bytes, place.data_offset) &&
	       write_entry(store, &place);
}

void store_drop(struct store *store, uint64_t key, uint64_t chunk)
{
	struct place place;

	if (find(store, key, chunk, &place)) {
		place.entry.used_s = 0;
		write_entry(store, &place);
	}
}
