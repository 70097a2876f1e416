/*
 * The device memory that thaw has for us. A time that comes in a message is old by however long the
 * guest took to read it. The clock here answers within the instruction that asks, and we move ours
 * by the difference, so no delay matters.
 */
#include <fcntl.h>
#include <pthread.h>
#include <stdint.h>
#include <sys/mman.h>
#include <sys/timex.h>
#include <time.h>
#include <unistd.h>

#include "vmm/agent/agent.h"
#include "vmm/board/agent-page.h"

#define NS_PER_S 1000000000

/* A reading that took longer was interrupted. */
#define QUICK_NS  (NS_PER_S / 200)
#define MAX_TRIES 100

/* Fixed before the first thread starts. It is NULL if there is no /dev/mem. */
static volatile struct agent_page *page;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static uint64_t stop_count; /* under the lock: the host's, when we last set the clock */

static int64_t own_time_ns(void)
{
	struct timespec now;

	clock_gettime(CLOCK_REALTIME, &now);
	return now.tv_sec * NS_PER_S + now.tv_nsec;
}

/* Returns false if the host has no such clock. */
static bool measure(int64_t *behind_ns)
{
	int64_t best_ns = INT64_MAX;

	for (int tries = 0; tries < MAX_TRIES && best_ns > QUICK_NS; tries++) {
		int64_t before_ns = own_time_ns(), now_ns = page->time_ns;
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

static bool step_clock(void)
{
	struct timex step = { .modes = ADJ_SETOFFSET }; /* ADJ_NANO would outlast the call */
	int64_t behind_ns = 0, fraction_ns;

	if (!measure(&behind_ns))
		return false;
	/* The fraction may not be negative. */
	fraction_ns = (behind_ns % NS_PER_S + NS_PER_S) % NS_PER_S;
	step.time = (struct timeval){ (behind_ns - fraction_ns) / NS_PER_S, fraction_ns / 1000 };
	return adjtimex(&step) >= 0;
}

static bool follow(bool only_after_stop)
{
	uint64_t count;
	bool done;

	if (!page)
		return false;
	pthread_mutex_lock(&lock);
	count = page->stop_count;
	done = (only_after_stop && count == stop_count) || step_clock();
	stop_count = count;
	pthread_mutex_unlock(&lock);
	return done;
}

bool clock_follow_host(void)
{
	return follow(false);
}

void clock_catch_up(void)
{
	follow(true);
}

void host_page_map(void)
{
	int fd = open("/dev/mem", O_RDWR | O_SYNC | O_CLOEXEC);
	void *mapped =
		mmap(NULL, sizeof(*page), PROT_READ | PROT_WRITE, MAP_SHARED, fd, GPA_AGENT_PAGE);

	close(fd);
	page = mapped == MAP_FAILED ? NULL : mapped;
}

void host_page_tell_end(int status)
{
	if (page)
		page->end_status = status;
}
