#include "vmm/devices/virtio/balloon.h"

#include <linux/virtio_balloon.h>

#include "vmm/devices/virtio/virtio.h"

/* Drivers number the queues that exist, and we have none for statistics or hints. */
enum {
	QUEUE_INFLATE,
	QUEUE_DEFLATE,
	QUEUE_REPORT,
};

/* Linux sends 256 page numbers at a time. */
#define MAX_LIST_PAGES 1024

#define BYTES_OF(field) (UINT64_C(0xf) << offsetof(struct virtio_balloon_config, field))

struct balloon {
	struct virtio virtio;
	_Atomic uint64_t reported_bytes;
};

static struct balloon *to_balloon(struct virtio *virtio)
{
	return container_of(virtio, struct balloon, virtio);
}

static struct virtio_balloon_config *config_of(struct virtio *virtio)
{
	return (void *)virtio->state.config;
}

static void discard(struct virtio *virtio, uint64_t gpa, uint64_t size_bytes)
{
	uint64_t offset;

	if (dma_locate(virtio->machine->ram, gpa, size_bytes, &offset))
		ram_discard(virtio->machine->ram, offset, size_bytes);
}

/* Page numbers come in runs, up or down, and one call for each run is far cheaper. */
static void discard_listed(struct virtio *virtio, struct buffers *list)
{
	uint32_t pages[MAX_LIST_PAGES];
	size_t count = MIN(list->left_bytes / sizeof(*pages), ARRAY_SIZE(pages));

	if (!buffers_read(list, pages, count * sizeof(*pages)))
		return;
	for (size_t i = 0; i < count;) {
		uint64_t first = pages[i++], end = first + 1;

		for (; i < count && (pages[i] == end || pages[i] + UINT64_C(1) == first); i++) {
			first = MIN(first, pages[i]);
			end = MAX(end, pages[i] + UINT64_C(1));
		}
		discard(virtio, first * PAGE_BYTES, (end - first) * PAGE_BYTES);
	}
}

/* A guest that fills its free pages with a pattern expects to find that, and not zeros. */
static void discard_reported(struct virtio *virtio, struct buffers *pages)
{
	if (virtio->machine->ram->keeps_free_pages)
		return;
	if (virtio->state.driver_features & FEATURE(VIRTIO_BALLOON_F_PAGE_POISON) &&
	    config_of(virtio)->poison_val)
		return;
	to_balloon(virtio)->reported_bytes += pages->left_bytes;
	while (pages->left_bytes) {
		struct segment run = buffers_take(pages, pages->left_bytes);

		discard(virtio, run.gpa, run.size_bytes);
	}
}

static int balloon_serve(struct virtio *virtio, struct error *err)
{
	struct request *request = &virtio->request;
	int result = 0;

	/* What is free now may have been in use at the instant of a live snapshot. */
	if (virtio->machine->ram->frozen)
		return 0;
	for (unsigned int queue = 0; !result && queue <= QUEUE_REPORT; queue++) {
		while ((result = virtio_peek(virtio, queue, err)) > 0) {
			while (queue == QUEUE_INFLATE &&
			       request->readable.left_bytes >= sizeof(uint32_t)) {
				if (virtio_must_yield(virtio))
					return 0;
				discard_listed(virtio, &request->readable);
			}
			if (queue == QUEUE_REPORT)
				discard_reported(virtio, &request->writable);
			if (virtio_finish(virtio, queue, 0, err))
				return -1;
		}
	}
	return result;
}

static void balloon_reset(struct virtio *virtio)
{
	config_of(virtio)->actual = config_of(virtio)->poison_val = 0;
}

static struct virtio *find_and_lock(struct machine *machine, struct error *err)
{
	struct virtio *virtio = virtio_find(machine, &balloon_type, 0);

	if (virtio)
		pthread_mutex_lock(&virtio->lock);
	else
		error_set(err, ENODEV, "the guest has no balloon device; boot it with one");
	return virtio;
}

int balloon_set_target(struct machine *machine, uint64_t size_bytes, struct error *err)
{
	uint64_t ram_bytes = machine->ram->memory.size_bytes;
	struct virtio *virtio = find_and_lock(machine, err);
	/* A save takes the lock later, if at all. */
	bool saving = machine->holds & HOLD_OPERATION;

	if (!virtio)
		return -1;
	if (!saving) {
		config_of(virtio)->num_pages =
			(ram_bytes - MIN(size_bytes, ram_bytes)) / PAGE_BYTES;
		virtio_config_changed(virtio);
	}
	pthread_mutex_unlock(&virtio->lock);
	return saving ? fail(err, EBUSY,
			     "the guest is being saved or moved; try again when that is done") :
			0;
}

int balloon_get_actual(struct machine *machine, uint64_t *size_bytes, struct error *err)
{
	uint64_t ram_bytes = machine->ram->memory.size_bytes;
	struct virtio *virtio = find_and_lock(machine, err);

	if (!virtio)
		return -1;
	*size_bytes = ram_bytes - MIN(config_of(virtio)->actual * PAGE_BYTES, ram_bytes);
	pthread_mutex_unlock(&virtio->lock);
	return 0;
}

uint64_t balloon_reported_bytes(const struct machine *machine)
{
	struct virtio *virtio = virtio_find(machine, &balloon_type, 0);

	return virtio ? to_balloon(virtio)->reported_bytes : 0;
}

const struct virtio_type balloon_type = {
	.name = "balloon",
	.device_id = VIRTIO_ID_BALLOON,
	.size_bytes = sizeof(struct balloon),
	.queue_count = QUEUE_REPORT + 1,
	.features = FEATURE(VIRTIO_BALLOON_F_DEFLATE_ON_OOM) |
		    FEATURE(VIRTIO_BALLOON_F_PAGE_POISON) | FEATURE(VIRTIO_BALLOON_F_REPORTING),
	.writable_config = BYTES_OF(actual) | BYTES_OF(poison_val),
	.serve = balloon_serve,
	.reset = balloon_reset,
};
