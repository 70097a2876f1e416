#include "vmm/devices/virtio/queue.h"

#include <linux/virtio_ring.h>

static int malformed(const char *what, struct error *err)
{
	return fail(err, EPROTO, "the guest gave it %s", what);
}

static int unreachable(struct error *err)
{
	return malformed("a queue in a page that is bad", err);
}

static bool area_is_valid(const struct ram *ram, uint64_t gpa, size_t alignment, size_t size_bytes)
{
	uint64_t offset;

	return !(gpa % alignment) && dma_locate(ram, gpa, size_bytes, &offset);
}

static int check_layout(const struct virtqueue *queue, const struct ram *ram, struct error *err)
{
	size_t size = queue->size;

	if (!size || size > MAX_QUEUE_SIZE || !powerof2(size))
		return malformed("a queue of a size that it cannot have", err);
	if (!area_is_valid(ram, queue->descriptors_gpa, VRING_DESC_ALIGN_SIZE,
			   size * sizeof(struct vring_desc)) ||
	    !area_is_valid(ram, queue->available_gpa, VRING_AVAIL_ALIGN_SIZE,
			   sizeof(struct vring_avail) + size * sizeof(uint16_t)) ||
	    !area_is_valid(ram, queue->used_gpa, VRING_USED_ALIGN_SIZE,
			   sizeof(struct vring_used) + size * sizeof(struct vring_used_elem)))
		return malformed("a queue that is misaligned or outside RAM", err);
	return 0;
}

/* Each descriptor is read once, so the guest cannot change one that has been checked. */
static int read_chain(const struct virtqueue *queue, struct ram *ram, struct request *request,
		      struct error *err)
{
	struct vring_desc link = { .flags = VRING_DESC_F_NEXT, .next = request->head };
	struct buffers *buffers = &request->readable;

	request->readable = request->writable = (struct buffers){ ram, request->segments, 0 };
	for (unsigned int count = 0; link.flags & VRING_DESC_F_NEXT; count++) {
		if (link.next >= queue->size)
			return malformed("a descriptor beyond the end of the table", err);
		if (count == queue->size)
			return malformed("a chain of descriptors that loops", err);
		if (!dma_read(ram, queue->descriptors_gpa + link.next * sizeof(link), &link,
			      sizeof(link)))
			return unreachable(err);
		if (link.flags & VRING_DESC_F_INDIRECT)
			return malformed("an indirect descriptor, which was not on offer", err);
		if (link.len && !area_is_valid(ram, link.addr, 1, link.len))
			return malformed("a buffer outside RAM", err);

		if (link.flags & VRING_DESC_F_WRITE && buffers == &request->readable) {
			buffers = &request->writable;
			buffers->next = &request->segments[count];
		} else if (!(link.flags & VRING_DESC_F_WRITE) && buffers == &request->writable) {
			return malformed("a buffer to read after one to write", err);
		}
		if (__builtin_add_overflow(buffers->left_bytes, link.len, &buffers->left_bytes))
			return malformed("a request of 4 GiB or more", err);
		request->segments[count] = (struct segment){ link.addr, link.len };
	}
	return 0;
}

int virtqueue_peek(const struct virtqueue *queue, struct ram *ram, struct request *request,
		   struct error *err)
{
	uint16_t end;

	if (!queue->ready)
		return 0;
	if (check_layout(queue, ram, err))
		return -1;
	if (!dma_read(ram, queue->available_gpa + offsetof(struct vring_avail, idx), &end,
		      sizeof(end)))
		return unreachable(err);
	if (end == queue->next)
		return 0;
	if ((uint16_t)(end - queue->next) > queue->size)
		return malformed("more requests than the queue holds", err);
	if (!dma_read(ram,
		      queue->available_gpa +
			      offsetof(struct vring_avail, ring[queue->next % queue->size]),
		      &request->head, sizeof(request->head)))
		return unreachable(err);
	request->offered = end;
	if (read_chain(queue, ram, request, err))
		return -1;
	return 1;
}

int virtqueue_finish(struct virtqueue *queue, struct ram *ram, const struct request *request,
		     uint32_t written_bytes, struct error *err)
{
	struct vring_used_elem used = { request->head, written_bytes };
	unsigned int place = queue->next++ % queue->size;
	uint16_t flags;

	if (!dma_write(ram, queue->used_gpa + offsetof(struct vring_used, ring[place]), &used,
		       sizeof(used)) ||
	    !dma_write(ram, queue->used_gpa + offsetof(struct vring_used, idx), &queue->next,
		       sizeof(queue->next)) ||
	    !dma_read(ram, queue->available_gpa, &flags, sizeof(flags)))
		return unreachable(err);
	return !(flags & VRING_AVAIL_F_NO_INTERRUPT);
}

struct segment buffers_take(struct buffers *buffers, size_t size_bytes)
{
	struct segment taken;

	while (!buffers->next->size_bytes)
		buffers->next++;
	taken = (struct segment){ buffers->next->gpa, MIN(buffers->next->size_bytes, size_bytes) };
	buffers->next->gpa += taken.size_bytes;
	buffers->next->size_bytes -= taken.size_bytes;
	buffers->left_bytes -= taken.size_bytes;
	return taken;
}

static bool transfer(struct buffers *buffers, uint8_t *to, const uint8_t *from, size_t size_bytes)
{
	if (size_bytes > buffers->left_bytes)
		return false;
	for (size_t done = 0; done < size_bytes;) {
		struct segment part = buffers_take(buffers, size_bytes - done);

		if (to ? !dma_read(buffers->ram, part.gpa, to + done, part.size_bytes) :
			 !dma_write(buffers->ram, part.gpa, from + done, part.size_bytes))
			return false;
		done += part.size_bytes;
	}
	return true;
}

bool buffers_read(struct buffers *buffers, void *data, size_t size_bytes)
{
	return transfer(buffers, data, NULL, size_bytes);
}

bool buffers_write(struct buffers *buffers, const void *data, size_t size_bytes)
{
	return transfer(buffers, NULL, data, size_bytes);
}
