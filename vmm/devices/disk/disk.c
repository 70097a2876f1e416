#include "vmm/devices/disk/disk.h"

#include <fcntl.h>
#include <inttypes.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "snapshot-format/pages/raw.h"
#include "vmm/devices/disk/embedded.h"
#include "vmm/machine/x86/layout.h"

#define RELOCK_MS    50
#define RELOCK_TRIES 20

static int add_overlay(struct disk *disk, struct error *err)
{
	if (disk->mode != DISK_COPY_ON_WRITE)
		return 0;
	disk->overlay = overlay_create(&disk->image, err);
	return disk->overlay ? 0 : -1;
}

static int prepare_to_embed(struct disk *disk, struct error *err)
{
	struct byte_source *bytes = disk->image.bytes;

	if (bytes->size_bytes % PAGE_BYTES)
		return fail(
			err, EINVAL,
			"a snapshot holds whole pages, and %s ends within one; round it up with 'truncate -s %%4096'",
			bytes->name);
	disk->to_embed = raw_open_bytes(bytes_share(bytes), err);
	return disk->to_embed ? 0 : -1;
}

static int open_image(struct disk *disk, const char *path, size_t path_bytes, bool embed,
		      struct error *err)
{
	char terminated[PATH_MAX + 1];

	snprintf(terminated, sizeof(terminated), "%.*s", (int)path_bytes, path);
	if (image_open(&disk->image, terminated, disk->mode == DISK_WRITABLE, err) ||
	    (embed && prepare_to_embed(disk, err)))
		return -1;
	return add_overlay(disk, err);
}

int disk_open(struct disk *disk, const struct disk_options *options, struct error *err)
{
	disk->mode = options->mode == DISK_UNWRITTEN ? DISK_READ_ONLY :
		     options->mode		     ?:
						       DISK_WRITABLE;
	disk->image.relabelled = options->relabelled;
	disk->image.known_raw = options->raw;
	return open_image(disk, options->path, options->path_bytes, options->embed, err);
}

static int check_mode(const struct disk *disk, const struct disk_record *record, struct error *err)
{
	if ((disk->mode == DISK_READ_ONLY) != (record->mode == DISK_READ_ONLY))
		return fail(err, EINVAL, "the guest knows the disk %s as %s", record->path,
			    record->mode == DISK_READ_ONLY ? "read-only; leave out ,rw and ,cow" :
							     "writable; use ,cow and not ,ro");
	if (disk->mode == DISK_WRITABLE && record->annex != NO_ANNEX)
		return fail(
			err, EINVAL,
			"the snapshot holds writes to %s that are not in the image; leave out ,rw",
			record->path);
	return 0;
}

/*
 * A snapshot must not be able to pick any file of its user's for the guest. So a path that only the
 * snapshot gives needs the stamp to match, which someone who cannot see the file cannot arrange.
 */
static int check_image(struct disk_image *image, const struct disk_options *options,
		       const struct disk_record *record, struct error *err)
{
	const char *path = image->bytes->name;

	if (image->size_bytes != record->size_bytes)
		return fail(err, EINVAL,
			    "%s has %" PRIu64 " bytes, and the snapshot's disk had %" PRIu64
			    "; name the image as it was with --disk",
			    path, image->size_bytes, record->size_bytes);
	if (image_has_stamp(image, &record->fingerprint.stamp)) {
		/* identify() may have left the digest out. */
		if (memcmp(record->fingerprint.digest, (uint8_t[SNAPSHOT_ID_BYTES]){ 0 },
			   SNAPSHOT_ID_BYTES) != 0)
			image->known = record->fingerprint;
		return 0;
	}
	if (options->may_differ)
		return 0;
	if (!options->path)
		return fail(
			err, EPERM,
			"%s has changed since the snapshot, or is not the snapshot's own disk; confirm it with --disk PATH, or accept it as it is with --disk PATH,changed",
			path);
	if (options->known)
		image->known = *options->known;
	if (image_fingerprint(image, NULL, err))
		return -1;
	if (memcmp(image->known.digest, record->fingerprint.digest, SNAPSHOT_ID_BYTES) != 0)
		return fail(
			err, ESTALE,
			"%s has changed since the snapshot, and the guest could corrupt it; give a copy of it as it was with --disk, or accept it with --disk PATH,changed",
			path);
	return 0;
}

static int inherit_writes(struct overlay *overlay, struct saved_state *saved, unsigned int slot,
			  struct snapshot *snapshot, unsigned int number, struct error *err)
{
	struct snapshot *annex;
	size_t count;
	const struct overlay_window *list;
	int result;

	if (number == NO_ANNEX)
		return 0;
	list = state_get_array(saved, "overlay", slot, sizeof(*list), SIZE_MAX, &count, err);
	if (!list || !overlay)
		return fail_state(err, "overlay");
	annex = snapshot_open_annex(snapshot, number, err);
	result = annex ? overlay_inherit(overlay, &annex->pages, list, count, err) : -1;
	snapshot_close(annex);
	return result;
}

const struct disk_record *disk_saved(struct saved_state *saved, unsigned int slot,
				     struct error *err)
{
	const struct disk_record *record = state_get(saved, "disk", slot, sizeof(*record), err);

	if (record && record->mode && record->mode <= DISK_COPY_ON_WRITE &&
	    text_is_printable(record->path, sizeof(record->path)))
		return record;
	(void)fail_state(err, "disk");
	return NULL;
}

/*
 * A guest may have written anything to its disk, so an image that is the snapshot's is raw. For one
 * that is not, its format may be the better explanation.
 */
static int open_saved_image(struct disk *disk, const struct disk_options *options,
			    const struct disk_record *record, struct error *err)
{
	struct error other;

	disk->image.known_raw = true;
	if (!open_image(disk, options->path ?: record->path,
			options->path ? options->path_bytes : strlen(record->path), options->embed,
			err) &&
	    !check_image(&disk->image, options, record, err))
		return 0;
	if (options->path && !options->raw && disk->image.bytes &&
	    disk->image.size_bytes != record->size_bytes &&
	    disk_check_raw(disk->image.bytes, true, &other))
		*err = other;
	return -1;
}

int disk_restore(struct disk *disk, const struct disk_options *options, struct saved_state *saved,
		 unsigned int slot, struct snapshot *snapshot, struct error *err)
{
	const struct disk_record *record = disk_saved(saved, slot, err);

	if (!record)
		return -1;
	disk->mode = options->mode ?: record->mode;
	if (disk->mode == DISK_UNWRITTEN)
		disk->mode = record->mode == DISK_READ_ONLY ? DISK_READ_ONLY : DISK_COPY_ON_WRITE;
	disk->image.relabelled = options->relabelled;
	if (check_mode(disk, record, err))
		return -1;
	if (!options->path && access(record->path, F_OK))
		return fail(err, ENOENT,
			    "the snapshot's disk %s is not there; say where it is with --disk",
			    record->path);
	if (open_saved_image(disk, options, record, err))
		return -1;
	return inherit_writes(disk->overlay, saved, slot, snapshot, record->annex, err);
}

static bool is_recorded(const struct disk_image *image, struct saved_state *saved)
{
	for (unsigned int slot = 0; slot < VIRTIO_SLOTS; slot++) {
		struct error ignored;
		const struct disk_record *record = disk_saved(saved, slot, &ignored);

		if (record && image_has_stamp(image, &record->fingerprint.stamp))
			return true;
	}
	return false;
}

struct fingerprint disk_read_ahead(const struct disk_options *options, struct saved_state *saved)
{
	struct disk disk = { .mode = DISK_READ_ONLY, .image.known_raw = true };
	struct fingerprint known;
	struct error ignored;

	if (options->path && !options->may_differ &&
	    !open_image(&disk, options->path, options->path_bytes, false, &ignored) &&
	    image_stamp(&disk.image).loose && !is_recorded(&disk.image, saved))
		image_fingerprint(&disk.image, NULL, &ignored);
	known = disk.image.known;
	disk_close(&disk);
	return known;
}

bool disk_is_embedded(const struct saved_state *saved, unsigned int slot)
{
	return state_has(saved, "image", slot);
}

int disk_restore_embedded(struct disk *disk, bool records, struct saved_state *saved,
			  unsigned int slot, struct snapshot *snapshot, struct error *err)
{
	const struct disk_record *record = disk_saved(saved, slot, err);
	const uint32_t *annex =
		record ? state_get(saved, "image", slot, sizeof(*annex), err) : NULL;

	if (!annex)
		return -1;
	disk->mode = record->mode;
	disk->embedded = true;
	disk->image = (struct disk_image){ embedded_open(snapshot, *annex, records, err), .fd = -1,
					   .size_bytes = record->size_bytes };
	if (!disk->image.bytes)
		return -1;
	if (disk->mode == DISK_WRITABLE || disk->image.bytes->size_bytes != record->size_bytes)
		return fail_state(err, "image");
	if (add_overlay(disk, err))
		return -1;
	return inherit_writes(disk->overlay, saved, slot, snapshot, record->annex, err);
}

void disk_close(struct disk *disk)
{
	overlay_destroy(disk->overlay);
	overlay_destroy(disk->frozen);
	overlay_destroy(disk->first);
	overlay_destroy(disk->next);
	page_source_put(disk->to_embed);
	image_close(&disk->image);
}

static bool take_back(struct disk *disk)
{
	struct error ignored;

	disk->lent = disk->lent && image_lock(&disk->image, F_WRLCK, &ignored);
	return !disk->lent;
}

int disk_read(struct disk *disk, void *data, size_t size_bytes, uint64_t offset, struct error *err)
{
	take_back(disk);
	return disk->overlay ? overlay_read(disk->overlay, data, size_bytes, offset, err) :
			       bytes_read(disk->image.bytes, data, size_bytes, offset, err);
}

/* The guest is told of the error, but its file system has most likely reported success long ago. */
static int note_loss(struct disk *disk, const struct error *cause)
{
	if (!disk->loss.code)
		error_set(&disk->loss, ENOTRECOVERABLE,
			  "the guest's writes to %s were lost, so that disk may be damaged: %s",
			  disk->image.bytes->name, cause->message);
	return -1;
}

int disk_write(struct disk *disk, const void *data, size_t size_bytes, uint64_t offset,
	       struct error *err)
{
	if (disk->overlay)
		return overlay_write(disk->overlay, data, size_bytes, offset, err) ?
			       note_loss(disk, err) :
			       0;
	take_back(disk);
	disk->image.known.stamp = (struct stamp){ 0 };
	disk->unflushed = true;
	if (write_all_at(disk->image.fd, data, size_bytes, offset))
		return 0;
	error_set_errno(err, "cannot write to %s", disk->image.bytes->name);
	return note_loss(disk, err);
}

/* The kernel tells of lost writes once, and they stay lost. An overlay is not meant to last. */
int disk_flush(struct disk *disk, struct error *err)
{
	if (disk->mode == DISK_WRITABLE && fdatasync(disk->image.fd))
		disk->flush_errno = errno;
	disk->unflushed = false;
	if (!disk->flush_errno)
		return 0;
	errno = disk->flush_errno;
	error_set_errno(err, "cannot flush %s", disk->image.bytes->name);
	return note_loss(disk, err);
}

int disk_check_writes(struct disk *disk, struct error *err)
{
	if (disk->unflushed)
		disk_flush(disk, err);
	if (!disk->loss.code)
		return 0;
	*err = disk->loss;
	return -1;
}

int disk_rewind(struct disk *disk, struct error *err)
{
	disk->loss.code = 0;
	if (disk->first) {
		overlay_destroy(disk->overlay);
		disk->overlay = disk->first;
		disk->first = NULL;
	}
	return disk->overlay ? overlay_rewind(&disk->overlay, err) : 0;
}

/* The digest of the image that a snapshot was made with, whether or not it holds that. */
static int saved_digest(const struct disk_record *record, struct saved_state *saved,
			unsigned int slot, struct snapshot *snapshot,
			uint8_t digest[SNAPSHOT_ID_BYTES], struct error *err)
{
	const uint32_t *number;
	struct snapshot *annex;

	memcpy(digest, record->fingerprint.digest, SNAPSHOT_ID_BYTES);
	if (!disk_is_embedded(saved, slot))
		return 0;
	number = state_get(saved, "image", slot, sizeof(*number), err);
	annex = number ? snapshot_open_annex(snapshot, *number, err) : NULL;
	if (!annex)
		return -1;
	memcpy(digest, snapshot_ram_id(annex), SNAPSHOT_ID_BYTES);
	snapshot_close(annex);
	return 0;
}

int disk_aim(struct disk *disk, struct saved_state *saved, unsigned int slot,
	     struct snapshot *snapshot, struct error *err)
{
	const struct disk_record *record = disk_saved(saved, slot, err);
	struct disk_image *image = &disk->image;
	uint8_t digest[SNAPSHOT_ID_BYTES];

	if (!record || saved_digest(record, saved, slot, snapshot, digest, err))
		return -1;
	if (!disk->embedded && image_fingerprint(image, NULL, err))
		return -1;
	if (record->size_bytes != image->size_bytes ||
	    (record->mode == DISK_READ_ONLY) != (disk->mode == DISK_READ_ONLY) ||
	    memcmp(digest, disk->embedded ? embedded_id(image->bytes) : image->known.digest,
		   sizeof(digest)) != 0)
		return fail(err, EINVAL,
			    "%s has another disk than the guest's %s; use 'thaw restore' for it",
			    snapshot->bytes->name, image->bytes->name);
	if (snapshot->pages.pin && disk->embedded && !embedded_is_pinned(image->bytes))
		return fail(
			err, EINVAL,
			"the guest would keep a disk that no pin has checked; use 'thaw restore' for %s",
			snapshot->bytes->name);
	overlay_destroy(disk->next);
	disk->next = disk->overlay ? overlay_create(image, err) : NULL;
	if (disk->overlay && !disk->next)
		return -1;
	return inherit_writes(disk->next, saved, slot, snapshot, record->annex, err);
}

void disk_arrive(struct disk *disk)
{
	disk->first = disk->overlay;
	disk->overlay = disk->next;
	disk->next = NULL;
}

static int save_writes(struct disk *disk, struct snapshot_spec *spec, unsigned int slot,
		       uint32_t *annex, struct error *err)
{
	struct buffer list = { 0 };
	int result = overlay_list(disk->overlay, &list, err);

	if (!result && list.size_bytes) {
		result =
			state_put(&spec->machine, "overlay", slot, list.data, list.size_bytes, err);
		*annex = spec->annex_count++;
		spec->annexes[*annex].pages = overlay_pages(disk->overlay);
	}
	buffer_free(&list);
	return result;
}

/*
 * The image keeps one RAM id from snapshot to snapshot, by which a diff finds it in its ancestors.
 */
static int save_image(struct disk *disk, struct snapshot_spec *spec, unsigned int slot,
		      struct error *err)
{
	uint32_t number = spec->annex_count++;
	struct annex_spec *annex = &spec->annexes[number];

	spec->has_images = true;
	*annex = (struct annex_spec){ disk->to_embed, .ram_id = disk->image.known.digest };
	if (disk->embedded && embedded_describe(disk->image.bytes, annex, err))
		return -1;
	return state_put(&spec->machine, "image", slot, &number, sizeof(number), err);
}

int disk_before_save(struct disk *disk, const struct progress *progress, struct error *err)
{
	if (disk->mode == DISK_WRITABLE || disk->embedded)
		return 0;
	return image_fingerprint(&disk->image, progress, err);
}

static int freeze(struct disk *disk, struct error *err)
{
	struct overlay *top = overlay_stack(disk->overlay, err);

	if (!top)
		return -1;
	disk->frozen = disk->overlay;
	disk->overlay = top;
	return 0;
}

void disk_after_save(struct disk *disk)
{
	struct error ignored;

	/* If there is no room to merge them they stay stacked, which loses nothing. */
	if (disk->frozen && !overlay_merge(disk->overlay, disk->frozen, &ignored)) {
		overlay_destroy(disk->overlay);
		disk->overlay = disk->frozen;
	} else {
		overlay_destroy(disk->frozen);
	}
	disk->frozen = NULL;
	if (disk->is_orphan) {
		page_source_put(disk->to_embed);
		disk->to_embed = NULL;
		disk->is_orphan = false;
	}
	/*
	 * A destination that has failed lets go in a moment. One that is cut off keeps the lock,
	 * but may never write. So the guest goes on, and each of its requests tries again.
	 */
	for (int tries = RELOCK_TRIES; tries && !take_back(disk); tries--)
		poll(NULL, 0, RELOCK_MS);
}

/* Only a guest that is stopped for the whole save waits for a digest. */
static int identify(struct disk *disk, enum save_kind kind, const struct progress *progress,
		    struct fingerprint *fingerprint, struct error *err)
{
	struct disk_image *image = &disk->image;

	if (disk->mode == DISK_WRITABLE && kind != SAVE_STILL &&
	    !image_has_stamp(image, &image->known.stamp)) {
		*fingerprint = (struct fingerprint){ .stamp = image_settled_stamp(image) };
		return 0;
	}
	/* A block device has no stamp to show that disk_before_save() has just read it. */
	if ((disk->mode == DISK_WRITABLE || image_stamp(image).loose) &&
	    image_fingerprint(image, progress, err))
		return -1;
	*fingerprint = image->known;
	return 0;
}

/* For an image that no snapshot can hold, since it ends within a page. */
static int insist_on_copy(struct disk *disk, struct disk_record *record, struct error *err)
{
	struct disk_image *own = &disk->image, copy = { .known_raw = true };
	const char *path = own->bytes->name;
	bool is_copy = !image_open(&copy, path, false, err) &&
		       !image_fingerprint(&copy, NULL, err) && !image_fingerprint(own, NULL, err) &&
		       !memcmp(copy.known.digest, own->known.digest, SNAPSHOT_ID_BYTES);

	image_close(&copy);
	if (!is_copy)
		return fail(
			err, ENOENT,
			"the disk %s has been removed or replaced; pause the guest, copy /proc/%d/fd/%d there, and save again",
			path, getpid(), own->fd);
	if (text_is_printable(path, sizeof(record->path)))
		snprintf(record->path, sizeof(record->path), "%s", path);
	return 0;
}

/*
 * A restore could not find a file that has gone, so the snapshot is to hold it. A migration's
 * destination has its own copy.
 */
static int locate(struct disk *disk, enum save_kind kind, struct disk_record *record,
		  struct error *err)
{
	char path[PATH_MAX];

	if (kind == SAVE_TO_MIGRATE)
		snprintf(path, sizeof(path), "%s", disk->image.bytes->name);
	if (kind == SAVE_TO_MIGRATE || image_find(&disk->image, path)) {
		/* A name that is not fit to print is left out, and a restore then asks for it. */
		if (text_is_printable(path, sizeof(path)))
			snprintf(record->path, sizeof(record->path), "%s", path);
		return 0;
	}
	if (disk->image.size_bytes % PAGE_BYTES)
		return insist_on_copy(disk, record, err);
	if (disk->mode == DISK_WRITABLE && kind == SAVE_LIVE)
		return fail(
			err, ENOENT,
			"the disk %s has been removed or replaced, so the snapshot must hold it; leave out --live",
			disk->image.bytes->name);
	if (disk->mode == DISK_WRITABLE)
		record->mode = DISK_COPY_ON_WRITE;
	disk->is_orphan = true;
	return prepare_to_embed(disk, err);
}

int disk_save(struct disk *disk, enum save_kind kind, struct snapshot_spec *spec, unsigned int slot,
	      struct error *err)
{
	struct disk_record record = { .mode = disk->mode,
				      .annex = NO_ANNEX,
				      .size_bytes = disk->image.size_bytes };

	static_assert(2 * MAX_DISKS <= MAX_ANNEXES, "");
	disk->unflushed = true; /* someone may have written to it before we opened it */
	if (!disk->embedded && !disk->to_embed && locate(disk, kind, &record, err))
		return -1;
	if (disk_check_writes(disk, err) ||
	    (disk->overlay && save_writes(disk, spec, slot, &record.annex, err)) ||
	    (kind == SAVE_LIVE && record.annex != NO_ANNEX && freeze(disk, err)))
		return -1;
	if (!disk->embedded && identify(disk, kind, &spec->progress, &record.fingerprint, err))
		return -1;
	if (kind == SAVE_TO_MIGRATE && disk->mode == DISK_WRITABLE) {
		if (image_lock(&disk->image, F_UNLCK, err))
			return -1;
		disk->lent = true;
	}
	if ((disk->embedded || disk->to_embed) && save_image(disk, spec, slot, err))
		return -1;
	return state_put(&spec->machine, "disk", slot, &record, sizeof(record), err);
}
