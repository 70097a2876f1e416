/*
 * A time that comes in a message is old by however long the guest took to read it. The host's clock
 * answers within the instruction that asks, and we move ours by the difference, so no delay
 * matters.
 */
#include <fcntl.h>
#include <stdint.h>
#include <sys/mman.h>
#include <sys/timex.h>
#include <time.h>
#include <unistd.h>

#include "images/agent/agent.h"
#include "vmm/devices/clock.h"

#define NS_PER_S 1000000000

/* A reading that took longer was interrupted. */
#define QUICK_NS  (NS_PER_S / 200)
#define MAX_TRIES 100

static int64_t own_time_ns(void)
{
	struct timespec now;

	clock_gettime(CLOCK_REALTIME, &now);
	return now.tv_sec * NS_PER_S + now.tv_nsec;
}

static const volatile int64_t *map_host_clock(void)
{
	int fd = open("/dev/mem", O_RDONLY | O_SYNC | O_CLOEXEC);
	void *page = mmap(NULL, sizeof(int64_t), PROT_READ, MAP_SHARED, fd, GPA_HOST_CLOCK);

	close(fd);
	return page == MAP_FAILED ? NULL : page;
}

/* Returns false if the host has no such clock. */
static bool measure(const volatile int64_t *host_ns, int64_t *behind_ns)
{
	int64_t best_ns = INT64_MAX;

	for (int tries = 0; tries < MAX_TRIES && best_ns > QUICK_NS; tries++) {
		int64_t before_ns = own_time_ns(), now_ns = *host_ns;
		int64_t took_ns = own_time_ns() - before_ns;

		if (now_ns <= 0)
			return false;
		if (took_ns < best_ns) {
			best_ns = took_ns;
			*behind_ns = now_ns - before_ns - took_ns / 2;
		}
	}
	return true;
}

bool clock_follow_host(void)
{
	static const volatile int64_t *host_ns;
	struct timex step = { .modes = ADJ_SETOFFSET }; /* ADJ_NANO would outlast the call */
	int64_t behind_ns = 0, fraction_ns;

	if (!host_ns)
		host_ns = map_host_clock();
	if (!host_ns || !measure(host_ns, &behind_ns))
		return false;
	/* The fraction may not be negative. */
	fraction_ns = (behind_ns % NS_PER_S + NS_PER_S) % NS_PER_S;
	step.time = (struct timeval){ (behind_ns - fraction_ns) / NS_PER_S, fraction_ns / 1000 };
	return adjtimex(&step) >= 0;
}
