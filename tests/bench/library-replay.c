/*
 * Usage: library-replay shared SNAPSHOT TRACE
 *        library-replay mmap RAW TRACE
 *
 * Replays a trace over libthaw's shared memory, or over a private mapping of the raw image. Prints
 * the nanoseconds from opening the file to the last touch, and then a sum of what the pages hold.
 */
#include <err.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <thaw/pager.h>
#include <time.h>
#include <unistd.h>

#define PAGE_WORDS  512
#define MAX_TOUCHES (1 << 20)

static struct touch {
	uint64_t page;
	bool writes;
} touches[MAX_TOUCHES];

static size_t read_trace(const char *path)
{
	FILE *file = fopen(path, "re");
	char line[256], *end;
	size_t count = 0;

	if (!file)
		err(EXIT_FAILURE, "cannot open %s", path);
	while (count < MAX_TOUCHES && fgets(line, sizeof(line), file)) {
		touches[count].page = strtoull(line, &end, 10);
		if (end != line && *end == ' ')
			touches[count++].writes = end[1] == 'w';
	}
	fclose(file);
	return count;
}

static void *map_raw(const char *path)
{
	int fd = open(path, O_RDONLY | O_CLOEXEC);
	void *memory = mmap(NULL, lseek(fd, 0, SEEK_END), PROT_READ | PROT_WRITE,
			    MAP_PRIVATE | MAP_NORESERVE, fd, 0);

	if (memory == MAP_FAILED)
		err(EXIT_FAILURE, "cannot map %s", path);
	return memory;
}

static void *map_shared(const char *path)
{
	struct thaw_error error;
	struct thaw_snapshot *snapshot = thaw_snapshot_open(path, &error);
	struct thaw_pager *pager =
		snapshot ? thaw_pager_new(snapshot, THAW_MEMORY_SHARED, &error) : NULL;
	void *memory;

	if (!pager || !thaw_pager_map(pager, THAW_PREFETCH_HOT, &memory, &error))
		errx(EXIT_FAILURE, "%s", error.message);
	return memory;
}

static uint64_t now_ns(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * UINT64_C(1000000000) + now.tv_nsec;
}

int main(int argc, char **argv)
{
	uint64_t start_ns, took_ns, sum = 0, *memory;
	size_t count;

	if (argc != 4)
		errx(EXIT_FAILURE, "give shared SNAPSHOT TRACE, or mmap RAW TRACE");
	count = read_trace(argv[3]);
	start_ns = now_ns();
	memory = strcmp(argv[1], "mmap") ? map_shared(argv[2]) : map_raw(argv[2]);
	for (size_t i = 0; i < count; i++) {
		uint64_t *word = memory + touches[i].page * PAGE_WORDS;

		if (touches[i].writes)
			__atomic_fetch_add(word, 1, __ATOMIC_SEQ_CST);
		else
			(void)*(volatile uint64_t *)word;
	}
	took_ns = now_ns() - start_ns;
	for (size_t i = 0; i < count * PAGE_WORDS; i++)
		sum += memory[touches[i / PAGE_WORDS].page * PAGE_WORDS + i % PAGE_WORDS];
	printf("%" PRIu64 " %" PRIu64 "\n", took_ns, sum);
	return EXIT_SUCCESS;
}
