/* An entropy source. It keeps no bytes in store, so a snapshot has none. */
#include "vmm/devices/virtio/virtio.h"

static int rng_serve(struct virtio *virtio, struct error *err)
{
	struct buffers *buffers = &virtio->request.writable;
	uint8_t bytes[PAGE_BYTES];
	int result;

	while ((result = virtio_peek(virtio, 0, err)) > 0) {
		size_t size_bytes = MIN(buffers->left_bytes, sizeof(bytes));

		if (random_fill(bytes, size_bytes, err))
			return -1;
		/* A request may not be handed back empty. */
		if (!size_bytes || !buffers_write(buffers, bytes, size_bytes))
			return fail(err, EPROTO,
				    "the guest gave it a buffer that is empty or in a bad page");
		if (virtio_finish(virtio, 0, size_bytes, err))
			return -1;
	}
	return result;
}

const struct virtio_type rng_type = {
	.name = "rng",
	.device_id = VIRTIO_ID_RNG,
	.size_bytes = sizeof(struct virtio),
	.queue_count = 1,
	.serve = rng_serve,
};
