/* A guest's disk on the host, and what a snapshot keeps of it. One thread uses it at a time. */
#pragma once

#include "snapshot-format/read/snapshot.h"
#include "snapshot-format/write/writer.h"
#include "vmm/devices/disk/options.h"
#include "vmm/devices/disk/overlay.h"
#include "vmm/machine/records.h"

#define NO_ANNEX UINT32_MAX

/* Stored as the "disk" record. */
struct disk_record {
	uint32_t mode, annex;
	uint64_t size_bytes;
	struct fingerprint fingerprint;
	char path[PATH_MAX];
};
static_assert(sizeof(struct disk_record) == 48 + 4096, "");

/* The record of the disk in a slot, once it has been checked. */
const struct disk_record *disk_saved(struct saved_state *saved, unsigned int slot,
				     struct error *err);

/* Whether the snapshot holds all of that disk, which then needs no file. */
bool disk_is_embedded(const struct saved_state *saved, unsigned int slot);

/* Starts as all zeros. */
struct disk {
	enum disk_mode mode;
	struct disk_image image;
	bool embedded; /* the image is in the snapshot that it was restored from; see embedded.h */
	struct page_source *to_embed; /* else unless NULL, the file, which snapshots are to hold */
	struct overlay *overlay;      /* for DISK_COPY_ON_WRITE */
	bool is_orphan; /* that is so only for the save under way, since its file has no name */
	int flush_errno;
	bool unflushed;
	struct error loss;	/* has a code once the host has failed to keep a write */
	struct overlay *frozen; /* under `overlay`, while a live snapshot reads it */
	struct overlay *first;	/* that it was opened with, while `overlay` is another snapshot's */
	struct overlay *next;	/* from disk_aim() */
	bool lent;		/* to a migration's destination, so it is not locked */
};

/*
 * Call disk_close() after any of these, even if it fails. The options of a restore may be all
 * zeros.
 */
int disk_open(struct disk *disk, const struct disk_options *options, struct error *err);
int disk_restore(struct disk *disk, const struct disk_options *options, struct saved_state *saved,
		 unsigned int slot, struct snapshot *snapshot, struct error *err);
int disk_restore_embedded(struct disk *disk, bool records, struct saved_state *saved,
			  unsigned int slot, struct snapshot *snapshot, struct error *err);

/*
 * Reads an image that restores would each have to read, for their options->known. Any fault is left
 * for them to report.
 */
struct fingerprint disk_read_ahead(const struct disk_options *options, struct saved_state *saved);
void disk_close(struct disk *disk);

/* The range is within the disk. */
int disk_read(struct disk *disk, void *data, size_t size_bytes, uint64_t offset, struct error *err);
int disk_write(struct disk *disk, const void *data, size_t size_bytes, uint64_t offset,
	       struct error *err);
int disk_flush(struct disk *disk, struct error *err);

/* Flushes, and fails with ENOTRECOVERABLE if any write was ever lost. So does a save. */
int disk_check_writes(struct disk *disk, struct error *err);

/* Forgets the writes since it was opened. It must not be a writable one. */
int disk_rewind(struct disk *disk, struct error *err);

/* As in struct virtio_type. It must not be a writable one. */
int disk_aim(struct disk *disk, struct saved_state *saved, unsigned int slot,
	     struct snapshot *snapshot, struct error *err);
void disk_arrive(struct disk *disk);

/* This one may be called beside reads and writes. */
int disk_before_save(struct disk *disk, const struct progress *progress, struct error *err);

/* An annex that this adds is borrowed from the disk, until disk_after_save(). */
int disk_save(struct disk *disk, enum save_kind kind, struct snapshot_spec *spec, unsigned int slot,
	      struct error *err);
void disk_after_save(struct disk *disk);
