#include "tests/unit/support.h"

#include <dirent.h>
#include <fcntl.h>
#include <ftw.h>
#include <inttypes.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "snapshot-format/read/index.h"

#define WAIT_LIMIT_NS (120 * NS_PER_S)

__thread struct error test_err;

void fail_at(const char *file, int line, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	vprint_error(format, args);
	va_end(args);
	print_error("\n");
	_fail(file, line);
	abort();
}

void keep_waiting(uint64_t since_ns, const char *what)
{
	if (monotonic_ns() - since_ns > WAIT_LIMIT_NS)
		fail_msg("timed out waiting until %s", what);
	usleep(200);
}

/* A Weyl sequence, scrambled. */
static char watchdog[PATH_MAX], own_pid[16];

/* The tests start at the top of the checkout, and then leave it. */
__attribute__((constructor)) static void find_watchdog(void)
{
	if (!realpath("tests/watchdog.py", watchdog))
		*watchdog = '\0';
}

static void on_alarm(int number)
{
	char *words[] = { "/usr/bin/python3", "-B", watchdog, own_pid, NULL };
	pid_t pid;

	/* A fork() could wait for a pager. */
	if (*watchdog && !posix_spawn(&pid, *words, NULL, NULL, words, environ))
		waitpid(pid, NULL, 0);
	signal(number, SIG_DFL);
	raise(number);
}

void limit_time(unsigned int seconds)
{
	snprintf(own_pid, sizeof(own_pid), "%d", getpid());
	sigaction(SIGALRM, &(struct sigaction){ .sa_handler = on_alarm }, NULL);
	alarm(seconds);
}

uint64_t random_next(uint64_t *state)
{
	uint64_t value = *state += UINT64_C(0x9e3779b97f4a7c15);

	for (int i = 0; i < 2; i++)
		value = (value ^ value >> 32) * UINT64_C(0xd6e8feb86659fd93);
	return value ^ value >> 32;
}

uint64_t random_below(uint64_t *state, uint64_t limit)
{
	return random_next(state) % limit;
}

static int read_image(struct page_reader *reader, uint64_t window, uint64_t want,
		      struct window_pages *pages, struct error *err)
{
	struct image *image = container_of(reader->source, struct image, pages);

	image->stalled += window < image->stall_below;
	wait_until(window >= image->stall_below);
	if (image->outage > 0 && image->outage-- > 0)
		return fail(err, image->outage_code, "the storage is away");
	pages->data = want;
	for_each_bit(i, want)
		pages->bytes[i] = image_page(image, window * WINDOW_PAGES + i);
	window_pages_drop_zeros(pages);
	return 0;
}

static void destroy_image(struct page_source *source)
{
	struct image *image = container_of(source, struct image, pages);

	sparse_free(image->bytes, source->page_count * PAGE_BYTES);
	free(image);
}

struct image *image_create(uint64_t page_count, uint64_t seed)
{
	static const struct page_source_ops ops = { .reader_bytes = sizeof(struct page_reader),
						    .read = read_image,
						    .destroy = destroy_image };
	enum {
		ZERO,
		ONE_BYTE,
		REPEATING,
		RANDOM,
		KINDS
	} kind = REPEATING;
	struct image *image = allocate(sizeof(*image), &test_err);
	uint64_t state = seed, run_end = seed ? 0 : page_count;

	must(image);
	must(image->bytes = sparse_allocate(page_count * PAGE_BYTES, &test_err));
	page_source_init(&image->pages, &ops, "image", page_count);
	image->outage_code = EIO;
	for (uint64_t page = 0; page < page_count; page++) {
		uint64_t *words = (uint64_t *)image_page(image, page);

		if (page == run_end) {
			kind = random_below(&state, KINDS);
			run_end += 1 + random_below(&state, 1 << random_below(&state, 9));
		}
		if (kind == ONE_BYTE)
			image_page(image, page)[random_below(&state, PAGE_BYTES)] = 1;
		for (size_t i = 0; kind >= REPEATING && i < PAGE_BYTES / sizeof(*words); i++)
			words[i] = kind == RANDOM || i < 8 ? random_next(&state) : words[i - 8];
	}
	return image;
}

void image_free(struct image *image)
{
	page_source_put(&image->pages);
}

bool image_page_is_zero(const struct image *image, uint64_t page)
{
	const uint8_t *bytes = image_page(image, page);

	return !bytes[0] && !memcmp(bytes, bytes + 1, PAGE_BYTES - 1);
}

int enter_scratch(void **state)
{
	char path[] = "/tmp/thaw-test-XXXXXX";

	return !mkdtemp(path) || chdir(path);
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *place)
{
	return remove(path);
}

int leave_scratch(void **state)
{
	char *path = get_current_dir_name();
	int result = !path || nftw(path, remove_entry, 8, FTW_DEPTH | FTW_PHYS);

	free(path);
	return result;
}

void write_file(const char *path, const void *data, size_t size_bytes)
{
	int fd = open(path, O_WRONLY | O_CREAT, 0600);

	assert_int_equal(write(fd, data, size_bytes), size_bytes);
	ok(ftruncate(fd, size_bytes));
	close(fd);
}

struct buffer read_file(const char *path)
{
	struct byte_source *file = bytes_open(path, &test_err);
	struct buffer contents = { 0 };

	must(file && buffer_reserve(&contents, file->size_bytes + 1, &test_err));
	ok(bytes_read(file, contents.data, file->size_bytes, 0, &test_err));
	contents.size_bytes = file->size_bytes;
	contents.data[contents.size_bytes] = '\0';
	bytes_close(file);
	return contents;
}

void flip_bit(const char *path, uint64_t offset, unsigned int bit)
{
	int fd = open(path, O_RDWR);
	uint8_t byte = 0;

	assert_int_equal(pread(fd, &byte, 1, offset), 1);
	byte ^= 1U << bit;
	assert_int_equal(pwrite(fd, &byte, 1, offset), 1);
	close(fd);
}

struct snapshot_totals write_snapshot(const char *path, const struct snapshot_spec *spec)
{
	struct snapshot_totals totals;

	ok(snapshot_write_file(path, spec, &totals, &test_err));
	return totals;
}

struct snapshot *open_snapshot(const char *path)
{
	struct snapshot *snapshot = snapshot_open(path, &test_err);

	must(snapshot);
	return snapshot;
}

uint64_t find_block(const char *path, uint64_t page, uint64_t *mask)
{
	struct index index = { .snapshot = open_snapshot(path) };
	struct block_list list;
	uint64_t offset = 0;

	ok(index_find_window(&index, page_window(page), &list, &test_err));
	for (size_t i = 0; i < list.count; i++) {
		if (!(list.blocks[i].pages & page_bit(page)))
			continue;
		offset = list.blocks[i].offset;
		if (mask)
			*mask = list.blocks[i].pages;
	}
	snapshot_close(index.snapshot);
	index_free(&index);
	must(offset);
	return offset;
}

struct hot_set hot_set_of_range(uint64_t first_page, uint64_t end_page, uint64_t page_count)
{
	struct trace trace = { 0 };
	struct hot_set hot;

	for (uint64_t page = first_page; page < end_page; page++)
		ok(trace_append(&trace, page, false, &test_err));
	ok(hot_set_build(&hot, &trace, 1, page_count, &test_err));
	trace_free(&trace);
	return hot;
}

uint64_t compare_pages(struct page_source *source, const struct image *image)
{
	struct page_reader *reader = page_reader_open(source, &test_err);
	struct window_pages pages;
	uint64_t bad_count = 0;

	must(reader);
	assert_int_equal(source->page_count, image->pages.page_count);
	for (uint64_t window = 0; window < window_count(source->page_count); window++) {
		ok(page_reader_read(reader, window, WHOLE_WINDOW, &pages, &test_err));
		assert_int_equal(pages.data & pages.bad, 0);
		bad_count += mask_count(pages.bad);
		for_each_bit(i, window_mask(window, 0, source->page_count) & ~pages.bad) {
			uint64_t page = window * WINDOW_PAGES + i;

			if (pages.data & page_bit(i) ?
				    memcmp(pages.bytes[i], image_page(image, page), PAGE_BYTES) !=
					    0 :
				    !image_page_is_zero(image, page))
				fail_msg("page %" PRIu64 " has the wrong bytes", page);
		}
	}
	page_reader_close(reader);
	return bad_count;
}

unsigned int count_entries(const char *path)
{
	DIR *folder = opendir(path);
	unsigned int count = 0;

	must(folder);
	while (readdir(folder))
		count++;
	closedir(folder);
	return count;
}
