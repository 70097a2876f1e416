/* Disks on the host, and what snapshots keep of them. */
#include <unistd.h>

#include "tests/unit/support.h"
#include "vmm/devices/disk/disk.h"

/* Its last page is not whole. */
#define DISK_BYTES (3 * WINDOW_BYTES + 3 * SECTOR_BYTES)

static void save(struct disk *disk, const char *path)
{
	struct image *ram = image_create(100, 1);
	struct snapshot_spec spec = { .pages = &ram->pages };

	ok(disk_save(disk, SAVE_STILL, &spec, 0, &test_err));
	write_snapshot(path, &spec);
	buffer_free(&spec.machine);
	image_free(ram);
	disk_close(disk);
}

static int restore(struct disk *disk, const char *path, const struct disk_options *options)
{
	struct snapshot *snapshot = open_snapshot(path);
	static struct saved_state saved;
	struct buffer state;
	int result;

	*disk = (struct disk){ 0 };
	ok(snapshot_read_machine(snapshot, &state, &test_err));
	ok(state_parse(&saved, &state, &test_err));
	result = disk_restore(disk, options, &saved, 0, snapshot, &test_err);
	buffer_free(&state);
	snapshot_close(snapshot);
	return result;
}

static void use_at_random(struct disk *disk, uint8_t *model, uint64_t *seed)
{
	static uint8_t data[DISK_BYTES];
	uint64_t offset = random_below(seed, DISK_BYTES / SECTOR_BYTES) * SECTOR_BYTES;
	size_t size_bytes = SECTOR_BYTES << random_below(seed, 9);

	size_bytes = MIN(size_bytes, DISK_BYTES - offset);
	memset(model + offset, random_below(seed, 3) ? (int)random_next(seed) : 0, size_bytes);
	ok(disk_write(disk, model + offset, size_bytes, offset, &test_err));
	offset = random_below(seed, DISK_BYTES / SECTOR_BYTES) * SECTOR_BYTES;
	ok(disk_read(disk, data, DISK_BYTES - offset, offset, &test_err));
	assert_memory_equal(data, model + offset, DISK_BYTES - offset);
}

static void a_copy_on_write_disk_matches_a_model_through_many_snapshots(void **state)
{
	const struct disk_options options = { "base", 4, .mode = DISK_COPY_ON_WRITE }, none = { 0 };
	static uint8_t model[DISK_BYTES], original[DISK_BYTES];
	struct disk disk = { 0 };
	struct buffer after;
	uint64_t seed = 1;

	for (size_t i = 0; i < DISK_BYTES; i++)
		model[i] = original[i] = random_next(&seed);
	write_file("base", model, DISK_BYTES);
	ok(disk_open(&disk, &options, &test_err));
	for (int generation = 0; generation < 20; generation++) {
		save(&disk, "a");
		ok(restore(&disk, "a", &none));
		for (int i = 0; i < 8; i++)
			use_at_random(&disk, model, &seed);
	}
	disk_close(&disk);
	after = read_file("base");
	assert_memory_equal(after.data, original, DISK_BYTES);
	buffer_free(&after);
}

static void holes_and_written_zeros_are_the_same_disk_and_one_bit_is_not(void **state)
{
	const struct disk_options sparse = { "sparse", 6, .mode = DISK_READ_ONLY };
	const struct disk_options dense = { "dense", 5, .mode = DISK_DEFAULT };
	static uint8_t bytes[DISK_BYTES] = { 1 };
	struct disk disk = { 0 };

	write_file("sparse", bytes, 1);
	ok(truncate("sparse", DISK_BYTES));
	write_file("dense", bytes, DISK_BYTES);
	ok(disk_open(&disk, &sparse, &test_err));
	save(&disk, "a");
	ok(restore(&disk, "a", &dense));
	disk_close(&disk);

	flip_bit("dense", DISK_BYTES - 1, 0);
	assert_int_equal(restore(&disk, "a", &dense), -1);
	assert_error_says("has changed");
	disk_close(&disk);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_copy_on_write_disk_matches_a_model_through_many_snapshots),
		cmocka_unit_test(holes_and_written_zeros_are_the_same_disk_and_one_bit_is_not),
	};

	return cmocka_run_group_tests(tests, enter_scratch, leave_scratch);
}
