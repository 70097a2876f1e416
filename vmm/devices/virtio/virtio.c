#include "vmm/devices/virtio/virtio.h"

#include <linux/virtio_mmio.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "vmm/host/report.h"

void virtio_kick(struct virtio *virtio)
{
	eventfd_write(virtio->kick_fd, 1);
}

/* The line is level-triggered and follows the register, so a snapshot cannot lose an interrupt. */
void virtio_change_interrupts(struct virtio *virtio, uint32_t raise, uint32_t lower)
{
	uint32_t *interrupts = &virtio->state.interrupts;
	bool before;

	pthread_mutex_lock(&virtio->interrupt_lock);
	before = *interrupts;
	*interrupts = (*interrupts | raise) & ~lower;
	if (before != !!*interrupts)
		machine_set_irq(virtio->machine, IRQ_VIRTIO + virtio->slot, *interrupts);
	pthread_mutex_unlock(&virtio->interrupt_lock);
}

bool virtio_is_running(const struct virtio *virtio)
{
	uint32_t good = VIRTIO_CONFIG_S_FEATURES_OK | VIRTIO_CONFIG_S_DRIVER_OK;
	uint32_t bad = VIRTIO_CONFIG_S_NEEDS_RESET | VIRTIO_CONFIG_S_FAILED;

	return (virtio->state.status & (good | bad)) == good;
}

void virtio_config_changed(struct virtio *virtio)
{
	virtio->state.config_generation++;
	if (virtio->state.status & VIRTIO_CONFIG_S_DRIVER_OK)
		virtio_change_interrupts(virtio, VIRTIO_MMIO_INT_CONFIG, 0);
}

bool virtio_must_yield(struct virtio *virtio)
{
	bool held = virtio->machine->holds && !virtio->last_turn;

	virtio->unfinished |= held;
	return held;
}

int virtio_peek(struct virtio *virtio, unsigned int queue, struct error *err)
{
	if (!virtio_is_running(virtio) || virtio_must_yield(virtio))
		return 0;
	/* A queue that never runs dry must not starve the others. */
	if (virtio->served[queue] >= MAX_QUEUE_SIZE) {
		virtio->unfinished = true;
		return 0;
	}
	return virtqueue_peek(&virtio->state.queues[queue], virtio->machine->ram, &virtio->request,
			      err);
}

int virtio_finish(struct virtio *virtio, unsigned int queue, uint32_t written_bytes,
		  struct error *err)
{
	int result = virtqueue_finish(&virtio->state.queues[queue], virtio->machine->ram,
				      &virtio->request, written_bytes, err);

	virtio->served[queue]++;
	if (result > 0)
		virtio_change_interrupts(virtio, VIRTIO_MMIO_INT_VRING, 0);
	return MIN(result, 0);
}

void virtio_complain(struct virtio *virtio, const char *consequence, const struct error *err)
{
	if (!virtio->complained)
		report("the %s device in slot %u %s: %s", virtio->type->name, virtio->slot,
		       consequence, err->message);
	virtio->complained = true;
}

void virtio_take_turn(struct virtio *virtio)
{
	struct error err;

	virtio->unfinished = false;
	for (unsigned int i = 0; i < VIRTIO_QUEUES; i++)
		virtio->served[i] = 0;
	pthread_mutex_lock(&virtio->lock);
	if (virtio->type->serve(virtio, &err)) {
		virtio_complain(virtio, "is stopped until the guest resets it", &err);
		virtio->state.status |= VIRTIO_CONFIG_S_NEEDS_RESET;
		virtio_config_changed(virtio);
		if (virtio->type->reset)
			virtio->type->reset(virtio);
		virtio->unfinished = true; /* to say what to wait for now */
	}
	pthread_mutex_unlock(&virtio->lock);
}

/* The first turn needs no kick: it takes up what the guest had asked for before a snapshot. */
static void work(void *argument)
{
	struct virtio *virtio = argument;
	struct pollfd *kick = virtio->polled - 1;
	eventfd_t count;

	*kick = (struct pollfd){ .fd = virtio->kick_fd, .events = POLLIN };
	while (machine_unpark(virtio->machine)) {
		virtio_take_turn(virtio);
		machine_park(virtio->machine);
		if (poll(kick, 1 + virtio->polled_count,
			 virtio->unfinished ? 0 :
			 virtio->retry_ms   ?:
					      -1) > 0 &&
		    kick->revents)
			eventfd_read(kick->fd, &count);
	}
}

int virtio_start(struct virtio *virtio, struct error *err)
{
	return thread_start(&virtio->thread, "virtio", work, virtio, err);
}

static int set_up(struct virtio *virtio, const struct virtio_state *saved,
		  const struct virtio_origin *origin, struct error *err)
{
	const struct virtio_type *type = virtio->type;
	uint64_t features = type->features | FEATURE(VIRTIO_F_VERSION_1);

	virtio->state = saved ? *saved :
				(struct virtio_state){ .device_id = type->device_id,
						       .offered_features = features };
	virtio->state.interrupts = 0; /* until the interrupt controller has been loaded */
	virtio->kick_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
	if (type->open && type->open(virtio, origin, err))
		return -1;
	if (virtio->kick_fd < 0)
		return fail(err, EMFILE, "cannot create an eventfd; raise ulimit -n");
	if (virtio->state.offered_features & ~features)
		return fail(
			err, ENOTSUP,
			"the snapshot's %s device has features that this thaw lacks; use a newer thaw",
			type->name);
	virtio->opened = virtio->state;
	return 0;
}

struct virtio *virtio_open(const struct virtio_type *type, struct machine *machine,
			   const struct virtio_state *saved, const struct virtio_origin *origin,
			   struct error *err)
{
	struct virtio *virtio =
		allocate(type->size_bytes + (1 + type->max_polled) * sizeof(struct pollfd), err);

	if (!virtio)
		return NULL;
	virtio->type = type;
	virtio->machine = machine;
	virtio->slot = machine->devices->virtio_count;
	virtio->polled = (struct pollfd *)((char *)virtio + type->size_bytes) + 1;
	pthread_mutex_init(&virtio->lock, NULL);
	pthread_mutex_init(&virtio->interrupt_lock, NULL);
	if (!set_up(virtio, saved, origin, err))
		return virtio;
	virtio_close(virtio);
	return NULL;
}

void virtio_close(struct virtio *virtio)
{
	virtio_kick(virtio);
	thread_join(&virtio->thread);
	if (virtio->type->close)
		virtio->type->close(virtio);
	close_if_open(virtio->kick_fd);
	free(virtio);
}

struct virtio *virtio_find(const struct machine *machine, const struct virtio_type *type,
			   unsigned int number)
{
	for_each_virtio(virtio, machine) {
		if (virtio->type == type && !number--)
			return virtio;
	}
	return NULL;
}
