/* What the unit tests share: seeded RAM images, and snapshots of them in a scratch folder. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include <cmocka.h>

#undef fail /* cmocka's; the tests use fail_msg() */

#include "snapshot-format/read/snapshot.h"
#include "snapshot-format/write/writer.h"

/* Where a test's calls put their errors. */
extern __thread struct error test_err;

#undef fail_msg
#define fail_msg(...) fail_at(__FILE__, __LINE__, __VA_ARGS__)
__attribute__((noreturn, format(printf, 3, 4))) void fail_at(const char *file, int line,
							     const char *format, ...);

#define must(succeeded) ((succeeded) ? (void)0 : fail_msg("%s: %s", #succeeded, test_err.message))
#define ok(call)	must(!(call))

#define assert_error_says(text)                     \
	(strstr(test_err.message, text) ? (void)0 : \
					  fail_msg("'%s' is not in: %s", text, test_err.message))

/* Waits for something that another thread will bring about. */
#define wait_until(condition)                                   \
	for (uint64_t since_ns = monotonic_ns(); !(condition);) \
	keep_waiting(since_ns, #condition)
void keep_waiting(uint64_t since_ns, const char *what);

/* Ends the test after that long, once tests/watchdog.py has described it. Each call starts anew. */
void limit_time(unsigned int seconds);

uint64_t random_next(uint64_t *state);
uint64_t random_below(uint64_t *state, uint64_t limit);

/* RAM in memory, which is a page source too. */
struct image {
	struct page_source pages;
	uint8_t *bytes;
	atomic_int outage; /* this many reads fail */
	atomic_int outage_code;
	_Atomic uint64_t stall_below; /* reads of earlier windows wait until this is lowered */
	atomic_uint stalled;	      /* how many have had to */
};

/* Runs of zero, compressible and random pages. With seed 0, every page is data. */
struct image *image_create(uint64_t page_count, uint64_t seed);
void image_free(struct image *image);
bool image_page_is_zero(const struct image *image, uint64_t page);

static inline uint8_t *image_page(const struct image *image, uint64_t page)
{
	return image->bytes + page * PAGE_BYTES;
}

/* Group fixtures: the tests run in an empty folder. */
int enter_scratch(void **state);
int leave_scratch(void **state);

unsigned int count_entries(const char *path);

void write_file(const char *path, const void *data, size_t size_bytes);
struct buffer read_file(const char *path);
void flip_bit(const char *path, uint64_t offset, unsigned int bit);

struct snapshot_totals write_snapshot(const char *path, const struct snapshot_spec *spec);
struct snapshot *open_snapshot(const char *path);

/* The file offset of the block that holds a page, and its pages in *mask if that is not NULL. */
uint64_t find_block(const char *path, uint64_t page, uint64_t *mask);

struct hot_set hot_set_of_range(uint64_t first_page, uint64_t end_page, uint64_t page_count);

/* Checks that every page is the image's or bad, and returns how many are bad. */
uint64_t compare_pages(struct page_source *source, const struct image *image);
