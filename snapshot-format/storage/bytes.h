/* A byte source is where stored bytes come from. Any number of threads may read one at once. */
#pragma once

#include <stdatomic.h>

#include "snapshot-format/base/digest.h"

struct byte_source;

struct byte_source_ops {
	int (*read)(struct byte_source *source, void *data, size_t size_bytes, uint64_t offset,
		    struct error *err);
	/* Optional: for bytes that have failed a check, and may not if they are fetched anew. */
	int (*read_again)(struct byte_source *source, void *data, size_t size_bytes,
			  uint64_t offset, struct error *err);
	/* Optional: a hint that the range will be read soon. */
	void (*will_need)(struct byte_source *source, uint64_t offset, uint64_t size_bytes);
	/* Optional: whether an offset is in a hole, and where that hole or data ends. */
	bool (*in_hole)(struct byte_source *source, uint64_t offset, uint64_t *end);
	/* Optional: makes reads that would wait fail, from now on. */
	void (*abandon)(struct byte_source *source);
	void (*close)(struct byte_source *source);
};

struct byte_source {
	const struct byte_source_ops *ops;
	const char *name;     /* for messages */
	const char *location; /* to open it again by; may hold secrets */
	uint64_t size_bytes;
	uint64_t key; /* which file this is, and of when; none of its bytes decides it */
	uint64_t hole_unit_bytes; /* the smallest hole that it can have */
	bool unpacked;		  /* by another program, into a temporary file */
	bool was_downloaded;	  /* whole, since its server takes no ranges */
	struct pin pin;		  /* of the snapshot in it, as a registry's manifest gives that */
	const char *parent_location; /* likewise, or NULL */
	atomic_uint more_users;	     /* besides the one that opened it */
};

/* Opens a regular file, a block device or a URL. */
struct byte_source *bytes_open(const char *path, struct error *err);

/* The part of a file from file_offset to its end. Takes over fd, even on failure. */
struct byte_source *bytes_from_fd(int fd, uint64_t file_offset, const char *name,
				  struct error *err);

/* Lends the descriptor of a source that is a whole file. Returns -1 for any other. */
int bytes_descriptor(struct byte_source *source);

/* Has no thread running when it returns, so the caller may fork. Later failures are ENODATA. */
struct login;
struct byte_source *bytes_from_url(const char *location, struct login *login, struct error *err);

/* The same for docker://. Its name and location then have the digest, even if a tag was given. */
struct byte_source *bytes_from_registry(const char *location, struct error *err);

/* Memory that stays as it is, and the caller's. */
struct byte_source *bytes_from_memory(const void *memory, size_t size_bytes, struct error *err);

/* A range that is within another source, which it keeps open. */
struct byte_source *bytes_slice(struct byte_source *whole, uint64_t offset, uint64_t size_bytes,
				const char *name, struct error *err);

/* Reads exactly size_bytes, or fails. */
static inline int bytes_read(struct byte_source *source, void *data, size_t size_bytes,
			     uint64_t offset, struct error *err)
{
	return source->ops->read(source, data, size_bytes, offset, err);
}

/* Returns 1 if it has read them anew, and 0 if that would be no use. */
static inline int bytes_read_again(struct byte_source *source, void *data, size_t size_bytes,
				   uint64_t offset, struct error *err)
{
	return source->ops->read_again ?
		       source->ops->read_again(source, data, size_bytes, offset, err) :
		       0;
}

static inline void bytes_will_need(struct byte_source *source, uint64_t offset, uint64_t size_bytes)
{
	if (source->ops->will_need)
		source->ops->will_need(source, offset, size_bytes);
}

static inline bool bytes_in_hole(struct byte_source *source, uint64_t offset, uint64_t *end)
{
	*end = source->size_bytes;
	return source->ops->in_hole && source->ops->in_hole(source, offset, end);
}

static inline void bytes_abandon(struct byte_source *source)
{
	if (source->ops->abandon)
		source->ops->abandon(source);
}

/* For one more user, who closes it too. */
static inline struct byte_source *bytes_share(struct byte_source *source)
{
	source->more_users++;
	return source;
}

static inline void bytes_close(struct byte_source *source)
{
	if (source && !atomic_fetch_sub(&source->more_users, 1))
		source->ops->close(source);
}
