/*
 * What a guest has written to a copy-on-write disk, in pages. New writes go to a file that has no
 * name. Older ones stay in an annex of the snapshot, and are read from there when they are wanted.
 */
#pragma once

#include <assert.h>

#include "snapshot-format/pages/pages.h"
#include "vmm/devices/disk/image.h"

/* A list of these is stored as the "overlay" record. */
struct overlay_window {
	uint64_t window, pages;
};
static_assert(sizeof(struct overlay_window) == 16, "");

struct overlay;

/* Borrows the image, which it never writes to. */
struct overlay *overlay_create(struct disk_image *image, struct error *err);

/* Takes these pages of an annex as written. The list is untrusted. */
int overlay_inherit(struct overlay *overlay, struct page_source *annex,
		    const struct overlay_window *list, size_t count, struct error *err);

/* For a new one: takes over an empty file, in place of the one that its first write would make. */
void overlay_use_file(struct overlay *overlay, int fd);

/* The overlay may be NULL. */
void overlay_destroy(struct overlay *overlay);

/* The range is within the image. */
int overlay_read(struct overlay *overlay, uint8_t *data, size_t size_bytes, uint64_t offset,
		 struct error *err);
int overlay_write(struct overlay *overlay, const uint8_t *data, size_t size_bytes, uint64_t offset,
		  struct error *err);

/* Appends a struct overlay_window for each window that has been written to. */
int overlay_list(const struct overlay *overlay, struct buffer *list, struct error *err);

/* The written pages, with zeros for the rest. To be borrowed while nothing is being written. */
struct page_source *overlay_pages(struct overlay *overlay);

/* A new overlay that shows the same disk, and leaves this one as it is. It keeps this one alive. */
struct overlay *overlay_stack(struct overlay *under, struct error *err);

/* Writes what is new in such an overlay to the one under it. */
int overlay_merge(struct overlay *top, struct overlay *under, struct error *err);

/* Drops all writes but those of the annex. A stack of overlays gives way to its lowest. */
int overlay_rewind(struct overlay **top, struct error *err);
