/* The guest takes orders on its console; see monitor.S. The drivers of its devices are here. */
#include "tests/soak/work.h"

#include <inttypes.h>
#include <linux/virtio_blk.h>
#include <linux/virtio_mmio.h>
#include <linux/virtio_ring.h>
#include <stdio.h>
#include <sys/socket.h>
#include <unistd.h>

#include "vmm/devices/serial.h"
#include "vmm/devices/virtio/mmio.h"
#include "vmm/devices/virtio/vsock.h"

#define GPA_TRAMPOLINE 0x90000
#define GPA_RINGS      (8 * MIB)
#define GPA_ASYNC_AREA (9 * MIB)
#define GPA_DATA       (WORK_DATA_PAGE * PAGE_BYTES)

#define DATA_PAGES   1024 /* that the snapshot has from GPA_DATA on; the rest is zero */
#define FAVOURITES   48	  /* the first of those, which get most writes */
#define MAX_RUN	     8
#define QUEUE_SIZE   8
#define ANSWER_BYTES 18

#define MSR_INTERRUPT_COMMAND 0x830
#define TO_SECOND_VCPU	      (UINT64_C(1) << 32)

enum slot {
	SLOT_DISK,
	SLOT_VSOCK,
	SLOT_RNG,
	SLOT_BALLOON,
};

struct queue {
	enum slot slot;
	unsigned int number;
};

static const struct queue disk = { SLOT_DISK, 0 }, packets = { SLOT_VSOCK, 0 },
			  entropy = { SLOT_RNG, 0 }, inflation = { SLOT_BALLOON, 0 },
			  reports = { SLOT_BALLOON, 2 };

static uint64_t below(struct work *work, uint64_t limit)
{
	return random_below(&work->seed, limit);
}

/* There is room for MAX_RUN pages after it. */
static uint64_t some_page(struct work *work)
{
	const uint64_t ranges[] = { FAVOURITES, FAVOURITES, DATA_PAGES,
				    (WORK_RAM_BYTES - GPA_DATA) / PAGE_BYTES - MAX_RUN };

	return GPA_DATA + below(work, ranges[below(work, ARRAY_SIZE(ranges))]) * PAGE_BYTES;
}

static uint64_t some_size(struct work *work)
{
	return (1 + below(work, MAX_RUN)) * PAGE_BYTES;
}

static void store(struct work *work, uint64_t gpa, const void *data, size_t size_bytes)
{
	must(dma_write(work->machine->ram, gpa, data, size_bytes));
}

static uint16_t load_index(struct work *work, uint64_t gpa)
{
	uint16_t index;

	must(dma_read(work->machine->ram, gpa + offsetof(struct vring_avail, idx), &index,
		      sizeof(index)));
	return index;
}

static uint64_t printed_bytes(struct work *work)
{
	struct console *console = work->machine->console;
	uint64_t count;

	if (work->machine->ending)
		fail_msg("the guest has ended: %s", work->machine->failure.message);
	pthread_mutex_lock(&console->lock);
	count = console->printed_bytes;
	pthread_mutex_unlock(&console->lock);
	return count;
}

static void type(struct work *work, const char *text, size_t answer_bytes)
{
	assert_int_equal(serial_add_input(work->machine, (const uint8_t *)text, strlen(text)),
			 strlen(text));
	work->awaited_bytes += answer_bytes;
}

static void order(struct work *work, char letter, uint64_t first, uint64_t second, uint64_t third)
{
	char line[64];

	snprintf(line, sizeof(line), "%c%" PRIx64 " %" PRIx64 " %" PRIx64 "\n", letter, first,
		 second, third);
	type(work, line, letter == 'c' || letter == 'z' ? 1 : ANSWER_BYTES);
}

/* On one CPU, each look takes the guest out of its run. */
static void await(struct work *work)
{
	wait_until(printed_bytes(work) >= work->awaited_bytes || usleep(2000));
}

/* Returns whether the last answer started with a mark, which is one more byte. */
static bool await_mark(struct work *work, char mark)
{
	char line[CONSOLE_TAIL_BYTES + 1];

	await(work);
	console_last_lines(work->machine->console, 1, line);
	work->awaited_bytes += *line == mark;
	await(work);
	return *line == mark;
}

/* A queue has a page: descriptors, then at each quarter its two rings and room for headers. */
static uint64_t part_of(struct queue queue, unsigned int quarter)
{
	return GPA_RINGS + (queue.slot * VIRTIO_QUEUES + queue.number) * PAGE_BYTES + quarter * KIB;
}

static void set(struct work *work, enum slot slot, uint64_t offset, uint32_t value)
{
	virtio_mmio(work->machine->devices->virtio[slot], offset, &value, sizeof(value), true);
}

static void start_device(struct work *work, enum slot slot)
{
	set(work, slot, VIRTIO_MMIO_DRIVER_FEATURES_SEL, 1);
	set(work, slot, VIRTIO_MMIO_DRIVER_FEATURES, 1);
	for (struct queue queue = { slot, 0 }; queue.number < VIRTIO_QUEUES; queue.number++) {
		set(work, slot, VIRTIO_MMIO_QUEUE_SEL, queue.number);
		set(work, slot, VIRTIO_MMIO_QUEUE_NUM, QUEUE_SIZE);
		set(work, slot, VIRTIO_MMIO_QUEUE_DESC_LOW, part_of(queue, 0));
		set(work, slot, VIRTIO_MMIO_QUEUE_AVAIL_LOW, part_of(queue, 1));
		set(work, slot, VIRTIO_MMIO_QUEUE_USED_LOW, part_of(queue, 2));
		set(work, slot, VIRTIO_MMIO_QUEUE_READY, 1);
	}
	set(work, slot, VIRTIO_MMIO_STATUS, 15);
}

static void await_queue(struct work *work, struct queue queue)
{
	wait_until(load_index(work, part_of(queue, 2)) == load_index(work, part_of(queue, 1)));
}

/* Every entry of the ring says descriptor 0, so the last request must be done. */
static void offer(struct work *work, struct queue queue, const struct vring_desc *chain,
		  size_t count)
{
	uint16_t index = load_index(work, part_of(queue, 1)) + 1;

	store(work, part_of(queue, 0), chain, count * sizeof(*chain));
	store(work, part_of(queue, 1) + offsetof(struct vring_avail, idx), &index, sizeof(index));
	set(work, queue.slot, VIRTIO_MMIO_QUEUE_NOTIFY, queue.number);
}

static void offer_room(struct work *work, struct queue queue, uint64_t gpa, uint32_t size_bytes)
{
	await_queue(work, queue);
	offer(work, queue, &(struct vring_desc){ gpa, size_bytes, VRING_DESC_F_WRITE, 0 }, 1);
}

static void use_disk(struct work *work, bool write)
{
	struct virtio_blk_outhdr header = {
		.type = write ? VIRTIO_BLK_T_OUT : VIRTIO_BLK_T_IN,
		.sector = below(work, (WORK_DISK_BYTES - MAX_RUN * PAGE_BYTES) / 512),
	};
	uint64_t gpa = some_page(work), size_bytes = some_size(work);
	struct vring_desc chain[] = {
		{ part_of(disk, 3), sizeof(header), VRING_DESC_F_NEXT, 1 },
		{ gpa, size_bytes, VRING_DESC_F_NEXT | (write ? 0 : VRING_DESC_F_WRITE), 2 },
		{ part_of(disk, 3) + sizeof(header), 1, VRING_DESC_F_WRITE, 0 },
	};

	await_queue(work, disk);
	store(work, part_of(disk, 3), &header, sizeof(header));
	offer(work, disk, chain, ARRAY_SIZE(chain));
}

static void inflate(struct work *work, uint32_t page)
{
	await_queue(work, inflation);
	store(work, part_of(inflation, 3), &page, sizeof(page));
	offer(work, inflation, &(struct vring_desc){ part_of(inflation, 3), sizeof(page), 0, 0 },
	      1);
}

static void connect_to_guest(struct work *work)
{
	static const char line[] = "CONNECT 5\n";
	int pair[2];

	if (work->vsock_fd >= 0)
		return;
	offer_room(work, packets, some_page(work), PAGE_BYTES);
	must(!socketpair(AF_UNIX, SOCK_STREAM, 0, pair));
	must(write(pair[0], line, strlen(line)) > 0);
	ok(vsock_attach(work->machine, pair[1], true, &test_err));
	work->vsock_fd = pair[0];
}

static void use_a_device(struct work *work)
{
	uint64_t choice = below(work, 8), gpa = some_page(work);

	if (choice < 3)
		use_disk(work, choice);
	else if (choice == 3)
		offer_room(work, entropy, gpa, 64);
	else if (choice == 4)
		offer_room(work, reports, gpa, some_size(work));
	else if (choice == 5)
		inflate(work, below(work, 4) ? gpa / PAGE_BYTES : WORK_BAD_PAGE);
	else if (choice == 6)
		connect_to_guest(work);
	else
		set(work, below(work, SLOT_BALLOON + 1), VIRTIO_MMIO_INTERRUPT_ACK, 1);
}

static void start_second_vcpu(struct work *work)
{
	order(work, 'M', MSR_INTERRUPT_COMMAND, TO_SECOND_VCPU | 0x4500, 0);
	order(work, 'M', MSR_INTERRUPT_COMMAND,
	      TO_SECOND_VCPU | 0x4600 | GPA_TRAMPOLINE / PAGE_BYTES, 0);
}

static void set_a_register(struct work *work)
{
	uint64_t value = below(work, UINT32_MAX), gpa = some_page(work);
	const uint64_t choices[][3] = {
		{ 'X', value },
		{ 'M', 0xc0000082, value },	      /* the entry of system calls */
		{ 'M', 0x250, 0x0606060606060606 },   /* a memory type */
		{ 'M', 0x3b, value },		      /* an offset to the TSC */
		{ 'M', 0x83f, 0xec },		      /* an interrupt to itself */
		{ 'M', 0x835, 0x10040 + value % 64 }, /* a line of the local APIC */
		{ 'M', 0x4b564d00, gpa },	      /* KVM writes to these three */
		{ 'M', 0x4b564d01, gpa | 1 },	      /* */
		{ 'M', 0x4b564d03, gpa | 1 },	      /* */
		{ 'M', MSR_INTERRUPT_COMMAND, TO_SECOND_VCPU | 0x4500 },
		{ 'W', 0xfec00000, value % 64 }, /* the I/O APIC */
		{ 'o', 0x4d1, value % 256 },	 /* the PIC */
		{ 'o', 0x3ff, value % 256 },	 /* the serial port */
	};
	const uint64_t *choice = choices[below(work, ARRAY_SIZE(choices))];

	order(work, (char)choice[0], choice[1], choice[2], 0);
}

/* The guest never takes the news that the page has come, so KVM is left with that. */
static void leave_async_fault(struct work *work)
{
	uint64_t gpa = some_page(work);

	inflate(work, gpa / PAGE_BYTES);
	await_queue(work, inflation);
	await(work);
	order(work, 'a', gpa, GPA_ASYNC_AREA, 0);
	work->async_faults += await_mark(work, '?');
}

void work_prepare(struct work *work)
{
	/* For real mode: adds to 4,096 words of the 64 KiB at 0x20000 as it starts, then halts. */
	static const uint8_t trampoline[] = {
		0xb8, 0x00, 0x20, 0x8e, 0xd8, 0xb9, 0x00, 0x10, 0x01,
		0x0f, 0x83, 0xc3, 0x10, 0xe2, 0xf9, 0xf4, 0xeb, 0xfd
	};

	work->awaited_bytes = ANSWER_BYTES;
	await(work);
	store(work, GPA_TRAMPOLINE, trampoline, sizeof(trampoline));
	for (enum slot slot = 0; slot <= SLOT_BALLOON; slot++)
		start_device(work, slot);
	order(work, 'f', GPA_DATA, DATA_PAGES * PAGE_BYTES, below(work, UINT32_MAX));
	order(work, 'k', 0, 0, 0);
	order(work, 'M', 0x4b564d06, 0xec, 0);
	order(work, 'M', 0x4b564d02, GPA_ASYNC_AREA | 0xb, 0);
	start_second_vcpu(work);
	await(work);
	use_disk(work, true);
	await_queue(work, disk);
	/* It arms a timer that will never fire. In one piece, or it would nap in between. */
	type(work, "M6e0 7000000000000000 0\nca00000 2000 0\n", ANSWER_BYTES + 1);
	await(work);
}

/* The guest finds its memory as it left it, and hears of no page that it did not ask for. */
static void check_start(struct work *work)
{
	char line[CONSOLE_TAIL_BYTES + 1];
	uint32_t token;

	work->awaited_bytes = printed_bytes(work);
	type(work, "\n", ANSWER_BYTES);
	await(work);
	console_last_lines(work->machine->console, 1, line);
	assert_null(strstr(line, "=0000000000000000"));
	must(dma_read(work->machine->ram, GPA_ASYNC_AREA + sizeof(token), &token, sizeof(token)));
	assert_true(!token || token == UINT32_MAX);
	if (work->has_bad_page && !below(work, 8)) {
		order(work, 'r', WORK_BAD_PAGE * PAGE_BYTES, 0, 0);
		assert_true(await_mark(work, '!'));
		work->machine_checks++;
	}
}

void work_at_random(struct work *work)
{
	uint64_t gpa = some_page(work), size_bytes = some_size(work);

	check_start(work);
	if (!below(work, 8))
		leave_async_fault(work);
	if (!below(work, 4))
		start_second_vcpu(work);
	order(work, 'f', gpa, size_bytes, below(work, UINT32_MAX));
	set_a_register(work);
	for (uint64_t count = 1 + below(work, 4); count; count--)
		use_a_device(work);
	await(work);
	if (below(work, 2))
		order(work, 'z', UINT64_C(1) << 40, 0, 0);
	else
		order(work, 'f', GPA_DATA, MIB, below(work, UINT32_MAX));
	use_a_device(work);
	usleep(below(work, 3000));
}
