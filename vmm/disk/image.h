/* A raw disk image: a regular file or a block device. */
#pragma once

#include "snapshot-format/bytes.h"
#include "snapshot-format/layout.h"

#define SECTOR_BYTES 512

/* Tells whether an image is as it was. A part of the "disk" record. */
struct fingerprint {
	uint64_t stamp; /* of its inode and times, which any change changes; 0 if it has none */
	uint8_t digest[SNAPSHOT_ID_BYTES]; /* of its contents */
};

struct disk_image {
	struct byte_source *bytes; /* NULL until it is open; named by its absolute path */
	int fd;			   /* which `bytes` owns */
	uint64_t size_bytes;
	struct fingerprint known; /* the last that was taken or matched */
};

/* Locks it too: one user may write, or any number read. */
int image_open(struct disk_image *image, const char *path, bool writable, struct error *err);
void image_close(struct disk_image *image);

/* Cheap. */
uint64_t image_stamp(const struct disk_image *image);

/* Brings image->known up to date. Reads the whole image, unless its stamp is the known one. */
int image_fingerprint(struct disk_image *image, const struct progress *progress, struct error *err);
