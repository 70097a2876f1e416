/* Reads a tar file from start to end. Its compression is told from its bytes. */
#pragma once

#include "vmm/build/image/blob-check.h"

/* A file, or a part of one. */
struct blob {
	int fd;
	uint64_t offset, size_bytes;
};

struct tar {
	struct blob blob;
	const char *name; /* for messages */
	/* Either may be NULL: the digest of the blob, and of its bytes once they are uncompressed.
	 */
	const char *digest, *diff_id;
};

struct stream;

/* Borrows its arguments. `progress` may be NULL. */
struct stream *stream_open(const struct tar *tar, bool checks_digests,
			   const struct progress *progress, struct error *err);

/* It may be NULL. */
void stream_close(struct stream *stream);

/* Returns 1 with the next entry, which lasts until the next call, or 0 at the end. */
int stream_next(struct stream *stream, struct archive_entry **entry, struct error *err);

/* Where that entry's data starts, in the uncompressed bytes. */
uint64_t stream_offset(const struct stream *stream);

/* Returns 1 with the next piece of that data, or 0 at its end. What is between pieces is a hole. */
int stream_read(struct stream *stream, const void **data, size_t *size_bytes, uint64_t *offset,
		struct error *err);

/*
 * Reads the rest, and checks the digests. `failed` says that *err has a failure of the stream's
 * already, which a wrong digest replaces, being the better explanation.
 */
int stream_finish(struct stream *stream, bool failed, struct error *err);

/* If a tar file is compressed, replaces its blob with a temporary file that is not. */
int stream_uncompress(struct tar *tar, struct error *err);
