/*
 * A driver that does anything at all to one real device: its registers, its rings, and what they
 * point to. There is no VM, so the machine has ended as soon as it tries to interrupt, and the
 * device is served as in its last turn.
 */
#include <fcntl.h>
#include <linux/if_tun.h>
#include <linux/virtio_mmio.h>
#include <linux/virtio_ring.h>
#include <linux/virtio_vsock.h>
#include <net/if.h>
#include <sched.h>
#include <sys/socket.h>
#include <unistd.h>

#include "tests/fuzz/fuzz.h"
#include "vmm/devices/virtio/bus.h"
#include "vmm/devices/virtio/mmio.h"
#include "vmm/devices/virtio/vsock.h"

#define RAM_BYTES  (32 * PAGE_BYTES)
#define DISK_BYTES (WINDOW_BYTES + 3 * 512)
#define QUEUE_SIZE 16

/* Each queue has a page: descriptors, then the available ring, then the used one. Buffers follow.
 */
#define AVAILABLE_OFFSET 1024
#define USED_OFFSET	 2048
#define BUFFERS_GPA	 (VIRTIO_QUEUES * PAGE_BYTES)
#define BUFFER_STEP	 256

struct driver {
	struct fields input;
	struct virtio *virtio;
	uint16_t next_descriptor[VIRTIO_QUEUES];
	int host_fd; /* of a vsock connection */
};

static struct ram ram = { .memory = { .size_bytes = RAM_BYTES, .fence = FENCE_INITIALIZER } };
static struct device_options options;
static int tap_fd;

/* The tap is down, in a network namespace of our own. */
int LLVMFuzzerInitialize(int *argc, char ***argv)
{
	struct ifreq request = { .ifr_flags = IFF_TAP | IFF_NO_PI | IFF_VNET_HDR };

	options.disks[0] = scratch_disk(DISK_BYTES);
	require(!unshare(CLONE_NEWNET) || !unshare(CLONE_NEWUSER | CLONE_NEWNET));
	tap_fd = open("/dev/net/tun", O_RDWR);
	require(!ioctl(tap_fd, TUNSETIFF, &request));
	/* On the heap, AddressSanitizer knows where it ends. */
	ram.memory.host = aligned_alloc(PAGE_BYTES, RAM_BYTES);
	require(!page_set_init(&ram.bad, RAM_BYTES / PAGE_BYTES, &fuzz_err));
	require(!tracker_init(&ram.tracker, &ram.memory, TRACKING_KVM, &fuzz_err));
	return 0;
}

static void set(struct driver *driver, uint64_t offset, uint32_t value)
{
	virtio_mmio(driver->virtio, offset, &value, sizeof(value), true);
}

static void start_device(struct driver *driver)
{
	uint64_t features =
		driver->virtio->state.offered_features & ~take_small_number(&driver->input);

	set(driver, VIRTIO_MMIO_STATUS, 0);
	memset(ram.memory.host, 0, BUFFERS_GPA);
	for (uint32_t half = 0; half < 2; half++) {
		set(driver, VIRTIO_MMIO_DRIVER_FEATURES_SEL, half);
		set(driver, VIRTIO_MMIO_DRIVER_FEATURES, features >> 32 * half);
	}
	for (uint32_t queue = 0; queue < VIRTIO_QUEUES; queue++) {
		set(driver, VIRTIO_MMIO_QUEUE_SEL, queue);
		set(driver, VIRTIO_MMIO_QUEUE_NUM, QUEUE_SIZE);
		set(driver, VIRTIO_MMIO_QUEUE_DESC_LOW, queue * PAGE_BYTES);
		set(driver, VIRTIO_MMIO_QUEUE_AVAIL_LOW, queue * PAGE_BYTES + AVAILABLE_OFFSET);
		set(driver, VIRTIO_MMIO_QUEUE_USED_LOW, queue * PAGE_BYTES + USED_OFFSET);
		set(driver, VIRTIO_MMIO_QUEUE_READY, 1);
	}
	set(driver, VIRTIO_MMIO_STATUS, VIRTIO_CONFIG_S_FEATURES_OK | VIRTIO_CONFIG_S_DRIVER_OK);
}

static void access_register(struct driver *driver)
{
	uint64_t how = take_number(&driver->input, 1),
		 offset = take_number(&driver->input, 2) % 512;
	uint64_t value = take_small_number(&driver->input);

	virtio_mmio(driver->virtio, offset, &value, 1 << how % 4, how & 4);
}

static void write_memory(struct driver *driver)
{
	uint64_t gpa = take_number(&driver->input, 2);

	take_bytes(&driver->input, ram.memory.host + gpa, take_number(&driver->input, 1));
}

/* Writes a header that gets past the checks of its addresses. */
static void write_packet(struct driver *driver)
{
	struct virtio_vsock_hdr *header = (void *)(ram.memory.host + BUFFERS_GPA +
						   take_number(&driver->input, 1) * BUFFER_STEP);

	*header = (struct virtio_vsock_hdr){ .src_cid = 3,
					     .dst_cid = 2,
					     .type = VIRTIO_VSOCK_TYPE_STREAM };
	header->src_port = take_small_number(&driver->input);
	header->dst_port = (UINT32_C(1) << 30) + take_small_number(&driver->input);
	header->op = take_number(&driver->input, 1);
	header->len = take_small_number(&driver->input);
	header->flags = take_small_number(&driver->input);
	header->buf_alloc = take_small_number(&driver->input);
	header->fwd_cnt = take_small_number(&driver->input);
}

static void offer_request(struct driver *driver)
{
	uint64_t queue = take_number(&driver->input, 1) % VIRTIO_QUEUES;
	struct vring_desc *table = (void *)(ram.memory.host + queue * PAGE_BYTES), *link;
	struct vring_avail *available = (void *)((uint8_t *)table + AVAILABLE_OFFSET);
	uint16_t *next = &driver->next_descriptor[queue];

	available->ring[available->idx++ % QUEUE_SIZE] = *next;
	do {
		link = &table[*next];
		link->flags = take_number(&driver->input, 1);
		link->addr = take_small_number(&driver->input);
		link->addr = link->addr <= UINT8_MAX ? BUFFERS_GPA + link->addr * BUFFER_STEP :
						       link->addr;
		link->len = take_small_number(&driver->input);
		link->next = *next = (*next + 1) % QUEUE_SIZE;
	} while (link->flags & VRING_DESC_F_NEXT);
}

static void take_turn(struct driver *driver)
{
	poll(driver->virtio->polled, driver->virtio->polled_count, 0);
	virtio_take_turn(driver->virtio);
}

static void connect_from_host(struct driver *driver)
{
	int pair[2];

	close_if_open(driver->host_fd);
	require(!socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, pair));
	driver->host_fd = pair[0];
	refused(vsock_attach(driver->virtio->machine, pair[1], false, &fuzz_err));
}

static void talk_from_host(struct driver *driver)
{
	size_t size_bytes = take_number(&driver->input, 1);
	char bytes[UINT8_MAX];

	take_bytes(&driver->input, bytes, size_bytes);
	if (size_bytes)
		send(driver->host_fd, bytes, size_bytes, MSG_NOSIGNAL);
	else
		shutdown(driver->host_fd, SHUT_WR);
	recv(driver->host_fd, bytes, sizeof(bytes), 0);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size_bytes)
{
	static const struct virtio_type *const types[] = { &block_type, &net_type, &vsock_type,
							   &rng_type, &balloon_type };
	static void (*const steps[])(struct driver *) = { take_turn,	     offer_request,
							  write_memory,	     write_packet,
							  access_register,   start_device,
							  connect_from_host, talk_from_host };
	struct devices devices = { 0 };
	struct machine machine = { .ram = &ram,
				   .devices = &devices,
				   .vm_fd = -1,
				   .event_fd = -1,
				   .lock = PTHREAD_MUTEX_INITIALIZER };
	struct driver driver = { .input = { data, size_bytes }, .host_fd = -1 };
	const struct virtio_type *type = types[take_number(&driver.input, 1) % ARRAY_SIZE(types)];

	memset(ram.memory.host, 0, RAM_BYTES);
	options.nets[0].fd = type == &net_type ? dup(tap_fd) : 0;
	require(driver.virtio =
			virtio_open(type, &machine, NULL,
				    &(struct virtio_origin){ .options = &options }, &fuzz_err));
	devices.virtio[devices.virtio_count++] = driver.virtio;
	driver.virtio->last_turn = true;
	start_device(&driver);
	while (driver.input.size_bytes)
		steps[take_number(&driver.input, 1) % ARRAY_SIZE(steps)](&driver);
	take_turn(&driver);
	virtio_bus_close(&machine);
	close_if_open(driver.host_fd);
	return 0;
}
