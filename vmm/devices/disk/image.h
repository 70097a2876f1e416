/* A raw disk image: a regular file or a block device. */
#pragma once

#include "snapshot-format/layout/layout.h"
#include "vmm/devices/disk/format.h"

/* Checksums of an image's inode, size and times. Zeros if it has none. */
struct stamp {
	uint64_t strict; /* any change changes this */
	uint64_t loose;	 /* without the ctime, so it outlasts chown, and can be faked with touch */
};

/* Tells whether an image is as it was. A part of the "disk" record. */
struct fingerprint {
	struct stamp stamp;
	uint8_t digest[SNAPSHOT_ID_BYTES]; /* of its contents */
};

struct disk_image {
	struct byte_source *bytes; /* NULL until it is open; named by its absolute path */
	int fd;			   /* which `bytes` owns */
	uint64_t size_bytes;
	bool relabelled;	  /* go by the loose stamp */
	bool known_raw;		  /* whatever its first bytes look like */
	struct fingerprint known; /* the last that was taken or matched */
};

/* Locks it too: one user may write, or any number read. */
int image_open(struct disk_image *image, const char *path, bool writable, struct error *err);
void image_close(struct disk_image *image);

/* Changes the lock to F_RDLCK, F_WRLCK or F_UNLCK. */
int image_lock(const struct disk_image *image, short type, struct error *err);

/* Gives the name that it has now. Returns false if it has been removed or replaced. */
bool image_find(const struct disk_image *image, char path[PATH_MAX]);

struct stamp image_stamp(const struct disk_image *image);

/* The same, but returns only once any further write is sure to change it. */
struct stamp image_settled_stamp(const struct disk_image *image);

/* Whether an earlier stamp shows that the image has not changed. */
bool image_has_stamp(const struct disk_image *image, const struct stamp *stamp);

/* Brings image->known up to date. Reads the whole image, unless its stamp is the known one. */
int image_fingerprint(struct disk_image *image, const struct progress *progress, struct error *err);
