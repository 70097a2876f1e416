#include "restore/share/folder.h"

#include <dirent.h>
#include <fcntl.h>
#include <inttypes.h>
#include <linux/magic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "snapshot-format/base/digest.h"

/* The layout of a file is in its name. Those of other versions count towards the limit too. */
#define ANY_SUFFIX ".pages"
#define SUFFIX	   ".v2" ANY_SUFFIX

/* The sticky bit has no other meaning for a file, and a sweep or a restore sees it at no cost. */
#define MODE_FILLED S_ISVTX

/*
 * Holds the bytes that have been reserved. Clones that are killed, or that fill the same pages,
 * push it too high, so each sweep sets it to what the files hold. That misses the windows in the
 * writing.
 */
#define COUNTER_NAME "reserved"

#define SWEEP_INTERVAL_NS NS_PER_S

struct share_file {
	struct cache_file file;
	int folder_fd;
	_Atomic uint64_t *reserved_bytes;
	_Atomic uint64_t next_sweep_ns;
	struct share_usage usage;
};

static int open_folder(struct share_file *share, bool create, struct error *err)
{
	const char *path = secure_getenv("THAW_SHARE_DIR"),
		   *limit = secure_getenv("THAW_SHARE_LIMIT");
	char *folder = share->usage.folder;
	struct statfs system;
	struct stat status;

	if (path && *path)
		snprintf(folder, PATH_MAX, "%s", path);
	else
		snprintf(folder, PATH_MAX, "/dev/shm/thaw-%u", geteuid());
	if (create)
		mkdir(folder, 0700);
	share->folder_fd = open(folder, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
	if (share->folder_fd < 0 || fstat(share->folder_fd, &status) ||
	    fstatfs(share->folder_fd, &system))
		return fail_errno(err, "cannot use %s for shared pages (see THAW_SHARE_DIR)",
				  folder);
	/* What is in there is believed without a check, and holds guests' secrets. */
	if (status.st_uid != geteuid() || status.st_mode & 077)
		return fail(
			err, EPERM,
			"%s is not private to this user; remove it, or set THAW_SHARE_DIR to a folder that is",
			folder);
	if (system.f_type != TMPFS_MAGIC)
		return fail(err, ENOTSUP,
			    "%s is not on tmpfs; set THAW_SHARE_DIR to a folder that is", folder);
	share->usage.limit_bytes = system.f_blocks ? system.f_blocks * system.f_bsize / 2 : GIB;
	if (limit && *limit && !parse_size(limit, &share->usage.limit_bytes))
		return fail(err, EINVAL, "THAW_SHARE_LIMIT takes a size such as 2G, not '%s'",
			    limit);
	return 0;
}

static int map_counter(struct share_file *share, struct error *err)
{
	int fd = openat(share->folder_fd, COUNTER_NAME, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
	void *counter =
		fd < 0 || fallocate(fd, 0, 0, sizeof(uint64_t)) ?
			MAP_FAILED :
			mmap(NULL, sizeof(uint64_t), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);

	if (counter == MAP_FAILED)
		error_set_errno(err, "cannot write to %s", share->usage.folder);
	else
		share->reserved_bytes = counter;
	close_if_open(fd);
	return share->reserved_bytes ? 0 : -1;
}

/* Counts the caches. Returns the idle one that was opened longest ago, locked, or -1. */
static int count_caches(int folder_fd, struct share_usage *usage, char name[NAME_MAX + 1])
{
	DIR *folder = fdopendir(openat(folder_fd, ".", O_RDONLY | O_CLOEXEC));
	double oldest_time = 0;
	const struct dirent *entry;
	int oldest = -1;

	usage->used_bytes = usage->snapshots = usage->in_use = usage->filled = 0;
	while (folder && (entry = readdir(folder))) {
		int fd = strstr(entry->d_name, ANY_SUFFIX) ?
				 openat(folder_fd, entry->d_name, O_RDONLY | O_CLOEXEC) :
				 -1;
		struct stat status;

		if (fd >= 0 && !fstat(fd, &status)) {
			double time = (double)status.st_mtim.tv_sec +
				      (double)status.st_mtim.tv_nsec / 1e9;
			bool idle = !flock(fd, LOCK_EX | LOCK_NB);

			usage->used_bytes += status.st_blocks * 512;
			usage->snapshots++;
			usage->in_use += !idle;
			usage->filled += !!(status.st_mode & MODE_FILLED);
			if (idle && (oldest < 0 || time < oldest_time)) {
				close_if_open(oldest);
				oldest = fd;
				oldest_time = time;
				snprintf(name, NAME_MAX + 1, "%s", entry->d_name);
				continue;
			}
		}
		close_if_open(fd);
	}
	if (folder)
		closedir(folder);
	return oldest;
}

/* Removes idle caches for as long as there is at least enough_bytes in all. */
static void sweep(struct share_file *share, uint64_t enough_bytes, struct share_usage *usage)
{
	for (bool removed = true; removed;) {
		char name[NAME_MAX + 1];
		int oldest = count_caches(share->folder_fd, usage, name);

		removed = oldest >= 0 && usage->used_bytes >= enough_bytes &&
			  !unlinkat(share->folder_fd, name, 0);
		close_if_open(oldest);
	}
	*share->reserved_bytes = usage->used_bytes;
}

static bool try_reserve(struct share_file *share, uint64_t size_bytes)
{
	uint64_t before = *share->reserved_bytes;

	while (before + size_bytes <= share->usage.limit_bytes) {
		if (atomic_compare_exchange_weak(share->reserved_bytes, &before,
						 before + size_bytes))
			return true;
	}
	return false;
}

static bool reserve(struct cache_file *file, uint64_t size_bytes)
{
	struct share_file *share = container_of(file, struct share_file, file);
	uint64_t limit_bytes = share->usage.limit_bytes, now_ns;
	struct share_usage usage;

	if (!share->reserved_bytes)
		return false;
	if (try_reserve(share, size_bytes))
		return true;
	now_ns = monotonic_ns();
	if (now_ns < share->next_sweep_ns)
		return false;
	sweep(share, limit_bytes - MIN(limit_bytes, size_bytes), &usage);
	if (try_reserve(share, size_bytes))
		return true;
	share->next_sweep_ns = now_ns + SWEEP_INTERVAL_NS;
	return false;
}

static void close_share(struct cache_file *file)
{
	struct share_file *share = container_of(file, struct share_file, file);

	sparse_free(share->reserved_bytes, sizeof(uint64_t));
	close_if_open(share->folder_fd);
	close_if_open(file->fd);
	free(share);
}

static struct share_file *open_share(bool create, struct error *err)
{
	struct share_file *share = allocate(sizeof(*share), err);

	if (!share)
		return NULL;
	share->file = (struct cache_file){ -1, reserve, close_share, .mapped_by_clients = true };
	if (!open_folder(share, create, err) && (!create || !map_counter(share, err)))
		return share;
	close_share(&share->file);
	return NULL;
}

/* Only a restore that has the same pin adds to a pinned one's cache, so all in it was checked. */
struct share_name share_name_of(const struct page_source *source)
{
	struct share_name name;

	snprintf(name.text, sizeof(name.text), "%016" PRIx64 "-%" PRIu64 "%s%s" SUFFIX, source->key,
		 source->page_count, source->pin ? "-" : "",
		 source->pin ? digest_format(source->pin).text : "");
	return name;
}

enum purpose {
	TO_FILL,
	TO_MAP_FILLED,
	TO_MAP_READ_ONLY,
};

static struct cache_file *open_file(const struct page_source *source, enum purpose purpose,
				    struct error *err)
{
	int flags = purpose == TO_FILL	     ? O_RDWR | O_CREAT :
		    purpose == TO_MAP_FILLED ? O_RDWR :
					       O_RDONLY;
	struct share_file *share = open_share(purpose == TO_FILL, err);
	struct share_name name = share_name_of(source);
	struct stat status = { 0 };

	if (!share)
		return NULL;
	/* A sweep may remove the file between our opening and our locking it. */
	while (!status.st_nlink) {
		close_if_open(share->file.fd);
		share->file.fd = openat(share->folder_fd, name.text, flags | O_CLOEXEC, 0600);
		if (share->file.fd < 0 || TEMP_FAILURE_RETRY(flock(share->file.fd, LOCK_SH)) ||
		    fstat(share->file.fd, &status)) {
			error_set_errno(err, "cannot write to %s", share->usage.folder);
			close_share(&share->file);
			return NULL;
		}
	}
	/* One with no size has only just been made. */
	if ((purpose == TO_MAP_FILLED && !(status.st_mode & MODE_FILLED)) ||
	    (purpose == TO_MAP_READ_ONLY && !status.st_size)) {
		close_share(&share->file);
		return NULL;
	}
	share->file.is_read_only = purpose == TO_MAP_READ_ONLY;
	futimens(share->file.fd, NULL);
	return &share->file;
}

struct cache_file *share_file_open(const struct page_source *source, struct error *err)
{
	return open_file(source, TO_FILL, err);
}

struct cache_file *share_file_find(const struct page_source *source, bool is_read_only)
{
	struct error ignored;

	return open_file(source, is_read_only ? TO_MAP_READ_ONLY : TO_MAP_FILLED, &ignored);
}

int share_file_mark_filled(struct cache_file *file, struct error *err)
{
	if (fchmod(file->fd, 0600 | MODE_FILLED))
		return fail_errno(err, "cannot mark the cache as filled");
	return 0;
}

bool share_file_is_filled(const struct cache_file *file)
{
	struct stat status;

	return !fstat(file->fd, &status) && status.st_mode & MODE_FILLED;
}

void share_file_drop(const struct share_name *name)
{
	struct error ignored;
	struct share_file *share = open_share(false, &ignored);
	struct stat status;

	if (!share)
		return;
	share->file.fd = openat(share->folder_fd, name->text, O_RDONLY | O_CLOEXEC);
	/* With no link, it was removed before we had the lock, and the name may be a new file's. */
	if (share->file.fd >= 0 && !flock(share->file.fd, LOCK_EX | LOCK_NB) &&
	    !fstat(share->file.fd, &status) && status.st_nlink)
		unlinkat(share->folder_fd, name->text, 0);
	close_share(&share->file);
}

int share_survey(bool clear, struct share_usage *usage, struct error *err)
{
	struct share_file *share = open_share(true, err);

	if (!share)
		return -1;
	*usage = share->usage;
	sweep(share, clear ? 0 : UINT64_MAX, usage);
	close_share(&share->file);
	return 0;
}

void share_remove_folder(void)
{
	struct share_usage usage;
	char counter[PATH_MAX + 16];
	struct error ignored;

	if (share_survey(true, &usage, &ignored))
		return;
	snprintf(counter, sizeof(counter), "%s/" COUNTER_NAME, usage.folder);
	unlink(counter);
	rmdir(usage.folder);
}
