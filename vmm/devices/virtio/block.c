/* A disk, as the guest sees it. disk/ has the host's side. */
#include "vmm/devices/virtio/block.h"

#include <linux/virtio_blk.h>
#include <stdio.h>

#include "vmm/devices/disk/disk.h"
#include "vmm/devices/disk/embedded.h"

/* Data passes through here, so that no system call ever touches guest memory. */
#define PIECE_BYTES (256 * KIB)

/* Not a status: the request is to be done again. */
#define INTERRUPTED (-1)

struct block {
	struct virtio virtio;
	struct disk disk;
	unsigned int number;
	uint8_t *piece;
	bool wants_prefetch, ends_on_loss;
	struct block_counts counts;
};

static struct block *to_block(struct virtio *virtio)
{
	return container_of(virtio, struct block, virtio);
}

const struct block_counts *block_counts(struct virtio *virtio)
{
	return &to_block(virtio)->counts;
}

const char *block_written_path(struct virtio *virtio)
{
	const struct disk *disk = &to_block(virtio)->disk;

	return disk->mode == DISK_WRITABLE ? disk->image.bytes->name : NULL;
}

struct virtio *block_find_external(const struct machine *machine, unsigned int number)
{
	for_each_virtio(virtio, machine) {
		if (virtio->type == &block_type && !to_block(virtio)->disk.embedded && !number--)
			return virtio;
	}
	return NULL;
}

const char *block_find_orphan(const struct machine *machine)
{
	for_each_virtio(virtio, machine) {
		if (virtio->type == &block_type && to_block(virtio)->disk.is_orphan)
			return to_block(virtio)->disk.image.bytes->name;
	}
	return NULL;
}

int block_add_to_trace(const struct machine *machine, struct trace *trace, struct error *err)
{
	for_each_virtio(virtio, machine) {
		if (virtio->type == &block_type && to_block(virtio)->disk.embedded &&
		    embedded_add_to_trace(to_block(virtio)->disk.image.bytes, trace, err))
			return -1;
	}
	return 0;
}

static int status_of(struct block *block, int result, const struct error *err)
{
	if (block->ends_on_loss && block->disk.loss.code)
		machine_end(block->virtio.machine, ENDING_FAILURE, &block->disk.loss);
	else if (result)
		virtio_complain(&block->virtio, "has failed a request", err);
	return result ? VIRTIO_BLK_S_IOERR : VIRTIO_BLK_S_OK;
}

static int transfer(struct block *block, uint64_t sector, struct buffers *buffers,
		    uint64_t size_bytes, bool write)
{
	struct disk *disk = &block->disk;
	struct error err;
	int result = 0;

	if (size_bytes % SECTOR_BYTES || (write && disk->mode == DISK_READ_ONLY) ||
	    !range_fits(sector, size_bytes / SECTOR_BYTES, disk->image.size_bytes / SECTOR_BYTES))
		return VIRTIO_BLK_S_IOERR;
	for (uint64_t done = 0; !result && done < size_bytes; done += PIECE_BYTES) {
		size_t piece_bytes = MIN(size_bytes - done, PIECE_BYTES);
		uint64_t offset = sector * SECTOR_BYTES + done;

		if (done && virtio_must_yield(&block->virtio))
			return INTERRUPTED;
		if (write && !buffers_read(buffers, block->piece, piece_bytes))
			return VIRTIO_BLK_S_IOERR;
		result = write ? disk_write(disk, block->piece, piece_bytes, offset, &err) :
				 disk_read(disk, block->piece, piece_bytes, offset, &err);
		if (!write && !result && !buffers_write(buffers, block->piece, piece_bytes))
			return VIRTIO_BLK_S_IOERR;
	}
	*(write ? &block->counts.writes : &block->counts.reads) += 1;
	*(write ? &block->counts.written_bytes : &block->counts.read_bytes) += size_bytes;
	/* A driver that cannot flush takes each write to be durable. */
	if (!result && write &&
	    !(block->virtio.state.driver_features & FEATURE(VIRTIO_BLK_F_FLUSH)))
		result = disk_flush(disk, &err);
	return status_of(block, result, &err);
}

/* Leaves at least the last writable byte, which is for the status. */
static int carry_out(struct block *block, struct request *request)
{
	size_t room_bytes = request->writable.left_bytes - 1;
	char id[VIRTIO_BLK_ID_BYTES] = "";
	struct virtio_blk_outhdr header;
	struct error err;

	if (!buffers_read(&request->readable, &header, sizeof(header)))
		return VIRTIO_BLK_S_IOERR;
	switch (header.type) {
	case VIRTIO_BLK_T_IN:
		return transfer(block, header.sector, &request->writable, room_bytes, false);
	case VIRTIO_BLK_T_OUT:
		return transfer(block, header.sector, &request->readable,
				request->readable.left_bytes, true);
	case VIRTIO_BLK_T_FLUSH:
		block->counts.flushes++;
		return status_of(block, disk_flush(&block->disk, &err), &err);
	case VIRTIO_BLK_T_GET_ID:
		snprintf(id, sizeof(id), "thaw-%u", block->number);
		return buffers_write(&request->writable, id, MIN(sizeof(id), room_bytes)) ?
			       VIRTIO_BLK_S_OK :
			       VIRTIO_BLK_S_IOERR;
	default:
		return VIRTIO_BLK_S_UNSUPP;
	}
}

static int block_serve(struct virtio *virtio, struct error *err)
{
	struct buffers *writable = &virtio->request.writable;
	struct block *block = to_block(virtio);
	int result;

	/* The first turn is after the first instruction, so storage has had RAM's hot set first. */
	if (block->wants_prefetch)
		embedded_prefetch(block->disk.image.bytes);
	block->wants_prefetch = false;
	while ((result = virtio_peek(virtio, 0, err)) > 0) {
		uint32_t size_bytes = writable->left_bytes;
		uint8_t status;

		if (!size_bytes)
			return fail(err, EPROTO,
				    "the guest gave it a request with no room for a status");
		result = carry_out(block, &virtio->request);
		if (result == INTERRUPTED)
			return 0;
		status = result;
		/* Only the bytes from the start up to a gap may be counted as written. */
		if (writable->left_bytes > 1 || (status != VIRTIO_BLK_S_OK && size_bytes > 1))
			size_bytes = 0;
		while (writable->left_bytes > 1)
			buffers_take(writable, writable->left_bytes - 1);
		if (!buffers_write(writable, &status, sizeof(status)))
			return fail(err, EHWPOISON,
				    "the guest wants a status in a page that is bad");
		if (virtio_finish(virtio, 0, size_bytes, err))
			return -1;
	}
	return result;
}

static int open_disk(struct virtio *virtio, const struct virtio_origin *origin, struct error *err)
{
	const struct disk_options *options = origin->options->disks;
	struct disk *disk = &to_block(virtio)->disk;

	if (origin->saved && disk_is_embedded(origin->saved, virtio->slot))
		return disk_restore_embedded(disk, origin->options->records, origin->saved,
					     virtio->slot, origin->snapshot, err);
	for (unsigned int i = 0; block_find_external(virtio->machine, i); i++)
		options++;
	if (origin->saved ? disk_restore(disk, options, origin->saved, virtio->slot,
					 origin->snapshot, err) :
			    disk_open(disk, options, err))
		return -1;
	if (!origin->in_use)
		return 0;
	return in_use_add(origin->in_use, disk->image.bytes->name, "one of the guest's disks", err);
}

static int block_open(struct virtio *virtio, const struct virtio_origin *origin, struct error *err)
{
	struct virtio_blk_config *config = (void *)virtio->state.config;
	struct block *block = to_block(virtio);
	struct disk *disk = &block->disk;

	if (open_disk(virtio, origin, err))
		return -1;
	if (disk->overlay && virtio->slot < MAX_DISKS && origin->options->scratch_fds[virtio->slot])
		overlay_use_file(disk->overlay, origin->options->scratch_fds[virtio->slot]);
	block->number = origin->number;
	block->wants_prefetch = disk->embedded;
	block->ends_on_loss = origin->options->ends_on_loss;
	if (disk->mode != DISK_READ_ONLY)
		virtio->state.offered_features &= ~FEATURE(VIRTIO_BLK_F_RO);
	block->counts.size_bytes = disk->image.size_bytes;
	config->capacity = disk->image.size_bytes / SECTOR_BYTES;
	config->seg_max = MAX_QUEUE_SIZE - 2; /* less the header and the status */
	block->piece = sparse_allocate(PIECE_BYTES, err);
	return block->piece ? 0 : -1;
}

static int block_rewind(struct virtio *virtio, struct error *err)
{
	return disk_rewind(&to_block(virtio)->disk, err);
}

static int block_aim(struct virtio *virtio, struct saved_state *saved, struct snapshot *snapshot,
		     struct error *err)
{
	return disk_aim(&to_block(virtio)->disk, saved, virtio->slot, snapshot, err);
}

static void block_arrive(struct virtio *virtio, struct saved_state *saved)
{
	disk_arrive(&to_block(virtio)->disk);
}

static int block_before_save(struct virtio *virtio, const struct progress *progress,
			     struct error *err)
{
	return disk_before_save(&to_block(virtio)->disk, progress, err);
}

static int block_save(struct virtio *virtio, enum save_kind kind, struct snapshot_spec *spec,
		      struct error *err)
{
	return disk_save(&to_block(virtio)->disk, kind, spec, virtio->slot, err);
}

static void block_after_save(struct virtio *virtio)
{
	disk_after_save(&to_block(virtio)->disk);
}

static int block_finish(struct virtio *virtio, int timeout_ms, struct error *err)
{
	return disk_check_writes(&to_block(virtio)->disk, err);
}

static void block_close(struct virtio *virtio)
{
	disk_close(&to_block(virtio)->disk);
	sparse_free(to_block(virtio)->piece, PIECE_BYTES);
}

const struct virtio_type block_type = {
	.name = "block",
	.device_id = VIRTIO_ID_BLOCK,
	.size_bytes = sizeof(struct block),
	.queue_count = 1,
	.features = FEATURE(VIRTIO_BLK_F_SEG_MAX) | FEATURE(VIRTIO_BLK_F_RO) |
		    FEATURE(VIRTIO_BLK_F_FLUSH),
	.open = block_open,
	.serve = block_serve,
	.rewind = block_rewind,
	.aim = block_aim,
	.arrive = block_arrive,
	.before_save = block_before_save,
	.save = block_save,
	.after_save = block_after_save,
	.finish = block_finish,
	.close = block_close,
};
