/*
 * Each thread has a slice of the pages and a model of them, so the threads race only in the server.
 */
#include <inttypes.h>
#include <pthread.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tests/interop/client/client.h"

#define THREADS	    3
#define MAX_RUN	    100
#define CHILD_STEPS 30
#define GENERATIONS 2

struct page_model {
	uint8_t *address; /* NULL once unmapped */
	uint64_t mapping; /* pages of one mapping can be moved together */
	bool zeroed;
	uint16_t stamp_offset; /* of a byte that has been flipped, plus 1 */
};

struct slice {
	pthread_t thread;
	const uint8_t *expected;
	struct page_model *pages;
	size_t page_count;
	uint64_t seed, random, mappings;
	unsigned int steps, generation;
	uint8_t *fresh; /* addresses that have never been used */
};

static size_t pick(struct slice *slice, size_t limit)
{
	slice->random = slice->random * UINT64_C(6364136223846793005) + 1;
	return (slice->random >> 33) % limit;
}

static void check(const struct slice *slice, size_t page)
{
	const struct page_model *model = &slice->pages[page];
	uint8_t wanted[PAGE] = { 0 };

	if (!model->zeroed)
		memcpy(wanted, slice->expected + page * PAGE, PAGE);
	if (model->stamp_offset)
		wanted[model->stamp_offset - 1] ^= 0xff;
	if (model->address && memcmp(model->address, wanted, PAGE) != 0) {
		fprintf(stderr, "seed %" PRIu64 ", generation %u: page %zu (%s) is wrong\n",
			slice->seed, slice->generation, page,
			model->zeroed ? "removed" : "original");
		_exit(1);
	}
}

/* Writes before it reads, so that the fault is a write. */
static void stamp(struct slice *slice, size_t page)
{
	struct page_model *model = &slice->pages[page];

	if (!model->stamp_offset) {
		model->stamp_offset = 1 + pick(slice, PAGE);
		__atomic_fetch_xor(model->address + model->stamp_offset - 1, 0xff,
				   __ATOMIC_SEQ_CST);
	}
	check(slice, page);
}

static size_t run_from(struct slice *slice, size_t page)
{
	size_t limit = 1 + pick(slice, MAX_RUN), count = 1;

	while (count < limit && page + count < slice->page_count &&
	       slice->pages[page + count].address &&
	       slice->pages[page + count].mapping == slice->pages[page].mapping)
		count++;
	return count;
}

static void drop(struct page_model *first, size_t count)
{
	require(!madvise(first->address, count * PAGE, MADV_DONTNEED));
	for (size_t i = 0; i < count; i++) {
		first[i].zeroed = true;
		first[i].stamp_offset = 0;
	}
}

static void unmap(struct page_model *first, size_t count)
{
	require(!munmap(first->address, count * PAGE));
	for (size_t i = 0; i < count; i++)
		first[i].address = NULL;
}

/* Moves pages. It may drop the last, or add one, which must be zero. */
static void move(struct slice *slice, struct page_model *first, size_t count)
{
	size_t growth = pick(slice, 2) * PAGE, old_bytes = count * PAGE;
	uint8_t *to = slice->fresh;

	if (!growth && count > 1 && pick(slice, 2))
		first[--count].address = NULL;
	slice->fresh += (MAX_RUN + 2) * PAGE;
	require(mremap(first->address, old_bytes, count * PAGE + growth,
		       MREMAP_MAYMOVE | MREMAP_FIXED, to) == to);
	slice->mappings++;
	for (size_t i = 0; i < count; i++) {
		first[i].address = to + i * PAGE;
		first[i].mapping = slice->mappings;
	}
	require(!growth || !to[count * PAGE + 99]);
}

static void *work(void *argument);

/* Both go on to change the pages, and each must see only its own changes. */
/* NOLINTNEXTLINE(misc-no-recursion): once for each generation */
static pid_t split(struct slice *slice)
{
	pid_t child = fork();

	require(child >= 0);
	if (child)
		return child;
	slice->generation++;
	slice->random ^= slice->seed + 12345;
	slice->steps = CHILD_STEPS;
	work(slice);
	_exit(0);
}

static void reap(pid_t child)
{
	int status;

	require(!child || (waitpid(child, &status, 0) == child && !status));
}

/* NOLINTNEXTLINE(misc-no-recursion) */
static void *work(void *argument)
{
	struct slice *slice = argument;
	pid_t child = 0;

	for (unsigned int step = 0; step < slice->steps; step++) {
		size_t page = pick(slice, slice->page_count), choice = pick(slice, 100);
		struct page_model *model = &slice->pages[page];

		if (!model->address)
			continue;
		if (choice < 25) {
			check(slice, page);
		} else if (choice < 40) {
			stamp(slice, page);
		} else if (choice < 65) {
			drop(model, run_from(slice, page));
		} else if (choice < 90) {
			move(slice, model, run_from(slice, page));
		} else if (choice < 97) {
			unmap(model, run_from(slice, page));
		} else if (slice->generation < GENERATIONS) {
			reap(child);
			child = split(slice);
		}
	}
	for (size_t page = 0; page < slice->page_count; page++)
		check(slice, page);
	reap(child);
	return NULL;
}

void stress(const struct guest *guest, uint64_t seed, unsigned int steps)
{
	size_t fresh_bytes = (steps + GENERATIONS * CHILD_STEPS) * (MAX_RUN + 2) * PAGE;
	size_t count = guest->page_count / THREADS;
	struct slice slices[THREADS];

	for (size_t i = 0; i < THREADS; i++) {
		slices[i] = (struct slice){
			.expected = guest->expected + i * count * PAGE,
			.pages = calloc(count, sizeof(struct page_model)),
			.page_count = count,
			.seed = seed,
			.random = seed * THREADS + i,
			.steps = steps,
			.fresh = mmap(NULL, fresh_bytes, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1,
				      0),
		};
		require(slices[i].pages && slices[i].fresh != MAP_FAILED);
		for (size_t page = 0; page < count; page++)
			slices[i].pages[page].address = guest->memory + (i * count + page) * PAGE;
		require(!pthread_create(&slices[i].thread, NULL, work, &slices[i]));
	}
	for (size_t i = 0; i < THREADS; i++) {
		pthread_join(slices[i].thread, NULL);
		free(slices[i].pages);
	}
}
