#include "vmm/devices/virtio/mmio.h"

#include <linux/virtio_mmio.h>
#include <string.h>

#define MAGIC	0x74726976 /* "virt" */
#define VERSION 2
#define VENDOR	0x77616874 /* "thaw" */

static struct virtqueue *selected_queue(struct virtio *virtio)
{
	uint32_t number = virtio->state.queue_select;

	return number < virtio->type->queue_count ? &virtio->state.queues[number] : NULL;
}

static uint32_t read_register(struct virtio *virtio, uint64_t offset)
{
	const struct virtio_state *state = &virtio->state;
	const struct virtqueue *queue = selected_queue(virtio);

	switch (offset) {
	case VIRTIO_MMIO_MAGIC_VALUE:
		return MAGIC;
	case VIRTIO_MMIO_VERSION:
		return VERSION;
	case VIRTIO_MMIO_DEVICE_ID:
		return state->device_id;
	case VIRTIO_MMIO_VENDOR_ID:
		return VENDOR;
	case VIRTIO_MMIO_DEVICE_FEATURES:
		return state->offered_select < 2 ?
			       state->offered_features >> 32 * state->offered_select :
			       0;
	case VIRTIO_MMIO_QUEUE_NUM_MAX:
		return queue ? MAX_QUEUE_SIZE : 0;
	case VIRTIO_MMIO_QUEUE_READY:
		return queue && queue->ready;
	case VIRTIO_MMIO_STATUS:
		return state->status;
	case VIRTIO_MMIO_SHM_LEN_LOW:
	case VIRTIO_MMIO_SHM_LEN_HIGH:
	case VIRTIO_MMIO_SHM_BASE_LOW:
	case VIRTIO_MMIO_SHM_BASE_HIGH:
		return UINT32_MAX; /* there is no such region */
	case VIRTIO_MMIO_CONFIG_GENERATION:
		return state->config_generation;
	default:
		return 0;
	}
}

static void reset(struct virtio *virtio)
{
	struct virtio_state *state = &virtio->state;

	state->status = state->offered_select = state->driver_select = state->queue_select = 0;
	state->driver_features = 0;
	memset(state->queues, 0, sizeof(state->queues));
	virtio_change_interrupts(virtio, 0, UINT32_MAX);
	if (virtio->type->reset)
		virtio->type->reset(virtio);
}

static void write_status(struct virtio *virtio, uint32_t value)
{
	struct virtio_state *state = &virtio->state;

	if (!value)
		reset(virtio);
	if (state->driver_features & ~state->offered_features ||
	    !(state->driver_features & FEATURE(VIRTIO_F_VERSION_1)))
		value &= ~VIRTIO_CONFIG_S_FEATURES_OK;
	state->status |= value & UINT8_MAX; /* only a reset takes a bit away */
	virtio_kick(virtio);
}

static void set_half(uint64_t *whole, bool high, uint32_t half)
{
	*whole = high ? (uint32_t)*whole | (uint64_t)half << 32 : (*whole >> 32) << 32 | half;
}

/* Nothing is checked here. The queue is, each time that it is used. */
static void write_queue_register(struct virtqueue *queue, uint64_t offset, uint32_t value)
{
	bool high = offset & sizeof(value);

	switch (offset) {
	case VIRTIO_MMIO_QUEUE_NUM:
		queue->size = MIN(value, UINT16_MAX);
		break;
	case VIRTIO_MMIO_QUEUE_READY:
		queue->ready = value == 1;
		break;
	case VIRTIO_MMIO_QUEUE_DESC_LOW:
	case VIRTIO_MMIO_QUEUE_DESC_HIGH:
		set_half(&queue->descriptors_gpa, high, value);
		break;
	case VIRTIO_MMIO_QUEUE_AVAIL_LOW:
	case VIRTIO_MMIO_QUEUE_AVAIL_HIGH:
		set_half(&queue->available_gpa, high, value);
		break;
	case VIRTIO_MMIO_QUEUE_USED_LOW:
	case VIRTIO_MMIO_QUEUE_USED_HIGH:
		set_half(&queue->used_gpa, high, value);
		break;
	default:
		break;
	}
}

static void write_register(struct virtio *virtio, uint64_t offset, uint32_t value)
{
	struct virtqueue *queue = selected_queue(virtio);
	struct virtio_state *state = &virtio->state;

	switch (offset) {
	case VIRTIO_MMIO_DEVICE_FEATURES_SEL:
		state->offered_select = value;
		break;
	case VIRTIO_MMIO_DRIVER_FEATURES_SEL:
		state->driver_select = value;
		break;
	case VIRTIO_MMIO_DRIVER_FEATURES:
		if (state->driver_select < 2 && !(state->status & VIRTIO_CONFIG_S_FEATURES_OK))
			set_half(&state->driver_features, state->driver_select, value);
		break;
	case VIRTIO_MMIO_QUEUE_SEL:
		state->queue_select = value;
		break;
	case VIRTIO_MMIO_STATUS:
		write_status(virtio, value);
		break;
	default:
		if (queue)
			write_queue_register(queue, offset, value);
	}
}

static void access_config(struct virtio *virtio, uint64_t offset, uint8_t *data, size_t size_bytes,
			  bool write)
{
	for (uint64_t at = offset; at < MIN(offset + size_bytes, VIRTIO_CONFIG_BYTES);
	     at++, data++) {
		if (!write)
			*data = virtio->state.config[at];
		else if (virtio->type->writable_config >> at & 1)
			virtio->state.config[at] = *data;
	}
	if (write && virtio->type->writable_config)
		machine_notify(virtio->machine);
}

/* The registers that are used for each request, and so must not wait for the device's lock. */
static bool access_at_once(struct virtio *virtio, uint64_t offset, uint32_t *value, bool write)
{
	if (write && offset == VIRTIO_MMIO_QUEUE_NOTIFY) {
		virtio_kick(virtio);
	} else if (write && offset == VIRTIO_MMIO_INTERRUPT_ACK) {
		virtio_change_interrupts(virtio, 0, *value);
	} else if (!write && offset == VIRTIO_MMIO_INTERRUPT_STATUS) {
		pthread_mutex_lock(&virtio->interrupt_lock);
		*value = virtio->state.interrupts;
		pthread_mutex_unlock(&virtio->interrupt_lock);
	} else {
		return false;
	}
	return true;
}

void virtio_mmio(struct virtio *virtio, uint64_t offset, void *data, size_t size_bytes, bool write)
{
	bool config = offset >= VIRTIO_MMIO_CONFIG;
	uint32_t *value = data;

	if (!config &&
	    (size_bytes != sizeof(*value) || access_at_once(virtio, offset, value, write)))
		return;
	pthread_mutex_lock(&virtio->lock);
	if (config)
		access_config(virtio, offset - VIRTIO_MMIO_CONFIG, data, size_bytes, write);
	else if (write)
		write_register(virtio, offset, *value);
	else
		*value = read_register(virtio, offset);
	pthread_mutex_unlock(&virtio->lock);
}
