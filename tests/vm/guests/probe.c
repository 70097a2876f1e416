/*
 * Runs in the Linux guest of the VM tests.
 *
 *   probe churn MIB   keeps every CPU busy shuffling pages, and answers each line of input with a
 *                     checksum that shuffling does not change
 *   probe victim CPU  prints the physical page of a secret, and reads it once /tmp/go exists
 */
#include <fcntl.h>
#include <inttypes.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define PAGE_WORDS 512
#define MAX_CPUS   32

struct page {
	uint64_t words[PAGE_WORDS];
};

struct shuffler {
	pthread_mutex_t lock;
	int cpu;
	struct page *pages;
	size_t page_count;
	_Atomic uint64_t swaps;
};

static atomic_bool summing;

static uint64_t step(uint64_t value)
{
	return value * UINT64_C(6364136223846793005) + 1;
}

static void run_on(int cpu)
{
	cpu_set_t set;

	CPU_ZERO(&set);
	CPU_SET(cpu, &set);
	if (sched_setaffinity(0, sizeof(set), &set))
		abort();
}

static struct page *make_pages(size_t count, uint64_t value)
{
	struct page *pages = mmap(NULL, count * sizeof(*pages), PROT_READ | PROT_WRITE,
				  MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	if (pages == MAP_FAILED)
		abort();
	for (size_t i = 0; i < count * PAGE_WORDS; i++)
		pages[i / PAGE_WORDS].words[i % PAGE_WORDS] = i % 8 ? value : (value = step(value));
	return pages;
}

static uint64_t physical_page(const struct page *page)
{
	int fd = open("/proc/self/pagemap", O_RDONLY);
	uint64_t entry;

	if (pread(fd, &entry, sizeof(entry), (uintptr_t)page / sizeof(*page) * sizeof(entry)) < 0)
		abort();
	close(fd);
	return entry & ((UINT64_C(1) << 55) - 1);
}

static void *shuffle(void *argument)
{
	struct shuffler *shuffler = argument;

	run_on(shuffler->cpu);
	for (uint64_t random = 1;; shuffler->swaps++) {
		struct page *a =
			&shuffler->pages[((random = step(random)) >> 32) % shuffler->page_count];
		struct page *b =
			&shuffler->pages[((random = step(random)) >> 32) % shuffler->page_count];
		struct page spare;

		while (summing)
			usleep(10000);
		pthread_mutex_lock(&shuffler->lock);
		spare = *a;
		*a = *b;
		*b = spare;
		pthread_mutex_unlock(&shuffler->lock);
	}
	return NULL;
}

static uint64_t sum_pages(struct shuffler *shuffler)
{
	uint64_t total = 0;

	pthread_mutex_lock(&shuffler->lock);
	for (size_t i = 0; i < shuffler->page_count; i++) {
		uint64_t hash = 0;

		for (size_t n = 0; n < PAGE_WORDS; n++)
			hash = step(hash ^ hash >> 32 ^ shuffler->pages[i].words[n]);
		total += hash;
	}
	pthread_mutex_unlock(&shuffler->lock);
	return total;
}

/* So that an answer also shows that every CPU is still at work. */
static void wait_for_progress(const struct shuffler *shuffler)
{
	for (uint64_t goal = shuffler->swaps + 100; shuffler->swaps < goal;)
		usleep(10000);
}

static int churn(size_t size_mib)
{
	static struct shuffler shufflers[MAX_CPUS];
	int cpus = (int)sysconf(_SC_NPROCESSORS_ONLN);
	pthread_t thread;
	char line[16];

	for (int i = 0; i < cpus; i++) {
		size_t count = (size_mib << 20) / sizeof(struct page) / cpus;

		shufflers[i] = (struct shuffler){ .lock = PTHREAD_MUTEX_INITIALIZER,
						  .cpu = i,
						  .pages = make_pages(count, i),
						  .page_count = count };
	}
	for (int i = 0; i < cpus; i++) {
		if (pthread_create(&thread, NULL, shuffle, &shufflers[i]))
			abort();
	}
	do {
		uint64_t total = 0;

		summing = true;
		for (int i = 0; i < cpus; i++)
			total += sum_pages(&shufflers[i]);
		summing = false;
		for (int i = 0; i < cpus; i++)
			wait_for_progress(&shufflers[i]);
		printf("sum %" PRIx64 " at page %" PRIu64 ".\n", total,
		       physical_page(&shufflers->pages[shufflers->page_count / 2]));
	} while (fgets(line, sizeof(line), stdin));
	return 0;
}

static int victim(int cpu)
{
	const volatile struct page *secret;

	run_on(cpu);
	secret = make_pages(1, 42);
	printf("secret at page %" PRIu64 ".\n", physical_page((const struct page *)secret));
	while (access("/tmp/go", F_OK))
		usleep(50000);
	return secret->words[0] != step(42);
}

int main(int argc, char **argv)
{
	if (argc == 3 && !strcmp(argv[1], "churn"))
		return churn(strtoul(argv[2], NULL, 10));
	if (argc == 3 && !strcmp(argv[1], "victim"))
		return victim((int)strtol(argv[2], NULL, 10));
	fputs("usage: probe churn MIB | probe victim CPU\n", stderr);
	return 2;
}
