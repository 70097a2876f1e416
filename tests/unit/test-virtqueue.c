/* Queues that a guest has filled with anything at all. */
#include <linux/virtio_ring.h>

#include "tests/unit/support.h"
#include "vmm/devices/virtio/queue.h"
#include "vmm/machine/x86/layout.h"

#define RAM_BYTES (GPA_HOLE + MIB)
#define SIZE	  8

static struct ram ram;
static struct request request;

static int map_ram(void **state)
{
	return ram_create(&ram, RAM_BYTES, false, &test_err);
}

static int free_ram(void **state)
{
	ram_free(&ram);
	return 0;
}

static struct vring_desc *table(void)
{
	return (void *)ram.memory.host;
}

static struct vring_avail *available(void)
{
	return (void *)(ram.memory.host + PAGE_BYTES);
}

static struct virtqueue queue_with_one_request(uint16_t next)
{
	memset(ram.memory.host, 0, 3 * PAGE_BYTES);
	available()->idx = next + 1;
	return (struct virtqueue){ 0, PAGE_BYTES, 2 * PAGE_BYTES, SIZE, 1, next, 0 };
}

static void buffers_are_one_stream_across_the_hole_and_the_index_wraps(void **state)
{
	struct virtqueue queue = queue_with_one_request(UINT16_MAX);
	const struct vring_used *used = (void *)(ram.memory.host + 2 * PAGE_BYTES);

	table()[0] =
		(struct vring_desc){ GPA_HOLE - 2, 2, VRING_DESC_F_WRITE | VRING_DESC_F_NEXT, 5 };
	table()[5] =
		(struct vring_desc){ UINT64_MAX, 0, VRING_DESC_F_WRITE | VRING_DESC_F_NEXT, 2 };
	table()[2] = (struct vring_desc){ GPA_HIGH_RAM, 4, VRING_DESC_F_WRITE, 0 };
	assert_int_equal(virtqueue_peek(&queue, &ram, &request, &test_err), 1);
	assert_false(buffers_write(&request.writable, "too long", 7));
	assert_true(buffers_write(&request.writable, "across", 6));
	assert_memory_equal(ram.memory.host + GPA_HOLE - 2, "across", 6);

	assert_int_equal(virtqueue_peek(&queue, &ram, &request, &test_err), 1);
	assert_int_equal(virtqueue_finish(&queue, &ram, &request, 6, &test_err), 1);
	assert_int_equal(used->ring[SIZE - 1].len, 6);
	assert_int_equal(virtqueue_peek(&queue, &ram, &request, &test_err), 0);
}

static void assert_refused(const struct virtqueue *queue, const char *words)
{
	assert_int_equal(virtqueue_peek(queue, &ram, &request, &test_err), -1);
	assert_error_says(words);
}

static void lengths_indexes_and_places_that_lie_are_refused(void **state)
{
	struct virtqueue queue = queue_with_one_request(0);

	table()[0] = (struct vring_desc){ GPA_HOLE - 2, 4, 0, 0 };
	assert_refused(&queue, "outside RAM");
	table()[0] = (struct vring_desc){ 0, 2 * GIB, VRING_DESC_F_NEXT, 1 };
	table()[1] = (struct vring_desc){ 0, 2 * GIB, 0, 0 };
	assert_refused(&queue, "4 GiB or more");
	available()->ring[0] = SIZE;
	assert_refused(&queue, "beyond the end");
	available()->idx = SIZE + 1;
	assert_refused(&queue, "more requests");
	queue.used_gpa = GPA_HIGH_RAM + MIB - 8;
	assert_refused(&queue, "outside RAM");
	queue.size = 2 * MAX_QUEUE_SIZE;
	assert_refused(&queue, "size");
}

/* Mostly near an edge. */
static uint64_t awkward(uint64_t *seed)
{
	static const uint64_t edges[] = { 0, MIB, GPA_HOLE, GPA_HIGH_RAM, GPA_HIGH_RAM + MIB };

	return edges[random_below(seed, ARRAY_SIZE(edges))] + random_below(seed, 64) - 32;
}

static void assert_in_ram(struct buffers *buffers)
{
	while (buffers->left_bytes) {
		struct segment part = buffers_take(buffers, SIZE_MAX);

		assert_true(range_fits(part.gpa, part.size_bytes, GPA_HOLE) ||
			    range_fits(part.gpa - GPA_HIGH_RAM, part.size_bytes, MIB));
	}
}

static void whatever_is_accepted_of_random_chains_is_in_ram(void **state)
{
	unsigned int accepted = 0;

	for (uint64_t round = 0, seed = 1; round < 50000; round++) {
		struct virtqueue queue = queue_with_one_request(random_next(&seed));

		for (size_t i = 0; i < SIZE; i++)
			table()[i] = (struct vring_desc){ awkward(&seed), awkward(&seed),
							  random_below(&seed, 5),
							  random_below(&seed, SIZE + 1) };
		if (virtqueue_peek(&queue, &ram, &request, &test_err) > 0) {
			assert_in_ram(&request.readable);
			assert_in_ram(&request.writable);
			accepted++;
		}
	}
	assert_in_range(accepted, 1000, 49000);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(buffers_are_one_stream_across_the_hole_and_the_index_wraps),
		cmocka_unit_test(lengths_indexes_and_places_that_lie_are_refused),
		cmocka_unit_test(whatever_is_accepted_of_random_chains_is_in_ram),
	};

	return cmocka_run_group_tests(tests, map_ram, free_ram);
}
