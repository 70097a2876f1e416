/*
 * libthaw: snapshots of RAM.
 *
 * A function that can fail returns -1 or NULL, and fills in its last argument unless that is NULL.
 * Any thread may call any function. Pages have 4096 bytes, and are numbered from 0.
 */
#ifndef THAW_SNAPSHOT_H
#define THAW_SNAPSHOT_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define THAW_PAGE_BYTES 4096

struct thaw_error {
	int code; /* an errno value; EBADMSG for damage, EHWPOISON for a page marked bad */
	char message[1024]; /* the cause and the remedy */
};

/* Of the library that is running, such as "0.1.0". */
const char *thaw_version(void);

struct thaw_snapshot;

/* Opens a snapshot, and its parents if it is a diff. */
struct thaw_snapshot *thaw_snapshot_open(const char *path, struct thaw_error *error);

/* Opens one that runs from an offset to the end of a file. The descriptor stays the caller's. */
struct thaw_snapshot *thaw_snapshot_open_fd(int fd, uint64_t offset, struct thaw_error *error);

/* Opens a raw RAM image as if it were a snapshot. Nothing can check its pages. */
struct thaw_snapshot *thaw_snapshot_open_raw(const char *path, struct thaw_error *error);

/* Takes NULL. Pagers that were made from the snapshot go on working. */
void thaw_snapshot_close(struct thaw_snapshot *snapshot);

uint64_t thaw_snapshot_page_count(const struct thaw_snapshot *snapshot);

/* Reads pages, having checked them. Fails if any is bad or damaged. */
int thaw_snapshot_read(struct thaw_snapshot *snapshot, void *buffer, uint64_t first_page,
		       uint64_t page_count, struct thaw_error *error);

/* Checks every byte, in parents too. Pages that are marked bad are not damage. */
int thaw_snapshot_verify(struct thaw_snapshot *snapshot, struct thaw_error *error);

enum thaw_compression {
	THAW_COMPRESSION_AUTO = 0, /* lz4 for the hot set, and zstd for the rest */
	THAW_COMPRESSION_NONE = 1,
	THAW_COMPRESSION_LZ4 = 2,
	THAW_COMPRESSION_ZSTD = 3,
};

/*
 * Saves memory that nothing writes to meanwhile. Every page of it is read, so none may be poisoned.
 * The file appears whole or not at all, with mode 0600.
 */
int thaw_snapshot_write(const char *path, const void *memory, uint64_t page_count,
			enum thaw_compression compression, struct thaw_error *error);

/*
 * Writes a snapshot again, with a hot set from some trace files, or with its own if there are none.
 */
int thaw_snapshot_pack(struct thaw_snapshot *snapshot, const char *path, const char *const *traces,
		       size_t trace_count, enum thaw_compression compression,
		       struct thaw_error *error);

#ifdef __cplusplus
}
#endif

#endif
