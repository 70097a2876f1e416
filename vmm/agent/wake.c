/*
 * Makes a clone a guest of its own. Each step may lean on those before it: the clock and the
 * kernel's random numbers, secrets and variables, the programs that wait, and then the hooks.
 */
#include <err.h>
#include <fcntl.h>
#include <linux/random.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "vmm/agent/agent.h"
#include "vmm/agent/process.h"

#define NS_PER_S 1000000000

#define SECRET_FOLDER "/run/secrets"

/* Fixed before the first thread starts, so that a wake has less to touch. */
static int random_fd, count_fd, variables_fd;
static bool has_cards;

/* A guest that was saved as it woke has that wake to give up first. */
static pthread_mutex_t one_wake_at_a_time = PTHREAD_MUTEX_INITIALIZER;
static unsigned long wake_count;

static void write_count(void)
{
	char text[24], *start = text + sizeof(text) - 1;
	unsigned long rest = wake_count;

	/* To use printf() would touch a dozen more pages. */
	*start = '\n';
	do {
		*--start = (char)('0' + rest % 10);
	} while (rest /= 10);
	if (count_fd >= 0 && pwrite(count_fd, start, text + sizeof(text) - start, 0) < 0)
		warn("cannot write " WAKE_COUNT);
}

void wake_prepare(void)
{
	char text[24] = "";

	random_fd = open("/dev/urandom", O_WRONLY | O_CLOEXEC);
	has_cards = network_has_cards();
	variables_fd = open(VARIABLES_FILE, O_WRONLY | O_APPEND | O_CLOEXEC);
	count_fd = open(WAKE_COUNT, O_RDWR | O_CLOEXEC);
	if (read(count_fd, text, sizeof(text) - 1) > 0)
		wake_count = strtoul(text, NULL, 10);
	process_load_variables();
	hooks_prepare();
}

/* The kernel may not have heard of the new generation yet, and some kernels never do. */
struct agent_awake wake_kernel(const struct agent_wake *news)
{
	struct timespec now = { news->realtime_ns / NS_PER_S, news->realtime_ns % NS_PER_S };
	union {
		struct rand_pool_info info;
		char room[sizeof(struct rand_pool_info) + sizeof(news->seed)];
	} pool = { .info = { 8 * sizeof(news->seed), sizeof(news->seed) } };
	struct agent_awake answer;

	memcpy(pool.room + sizeof(pool.info), news->seed, sizeof(news->seed));
	answer.exact = clock_follow_host();
	answer.done = (answer.exact || !clock_settime(CLOCK_REALTIME, &now)) &&
		      !ioctl(random_fd, RNDADDENTROPY, &pool) && !ioctl(random_fd, RNDRESEEDCRNG);
	if (!answer.done)
		warn("cannot set the clock and reseed the kernel's random numbers");
	if (has_cards)
		network_forget_neighbours();
	return answer;
}

/* Returns the folder, open. A tmpfs keeps the secrets off the guest's disk. */
static int open_secrets(void)
{
	struct stat inner, outer;

	mkdir("/run", 0755);
	mkdir(SECRET_FOLDER, 0755);
	if (stat(SECRET_FOLDER, &inner) || stat(SECRET_FOLDER "/..", &outer))
		return -1;
	if (inner.st_dev == outer.st_dev &&
	    mount("tmpfs", SECRET_FOLDER, "tmpfs", MS_NOSUID | MS_NODEV | MS_NOEXEC, "mode=755"))
		return -1;
	return open(SECRET_FOLDER, O_PATH | O_CLOEXEC);
}

bool wake_take_secret(struct agent_secret *secret, size_t size_bytes)
{
	int folder = open_secrets(), fd;
	ssize_t written;

	size_bytes -= sizeof(*secret);
	secret->name[sizeof(secret->name) - 1] = '\0';
	if (!secret->offset)
		unlinkat(folder, secret->name, 0);
	fd = openat(folder, secret->name, O_WRONLY | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0444);
	written = pwrite(fd, secret + 1, size_bytes, secret->offset);
	close(fd);
	close(folder);
	return written == (ssize_t)size_bytes;
}

static bool add_variables(const struct preamble *preamble)
{
	if (!preamble->options)
		return true;
	return write(variables_fd, preamble->options, preamble->options_bytes) ==
		       (ssize_t)preamble->options_bytes &&
	       process_load_variables();
}

/* Returns 0, or the status of the step that has failed. */
static uint8_t take_steps(int connection, const struct preamble *preamble)
{
	static const char step[] = "writing " VARIABLES_FILE;

	if (!add_variables(preamble)) {
		message_send(connection, AGENT_STEP, step, strlen(step));
		return EXIT_FAILURE;
	}
	wake_count++;
	write_count();
	if (!waiters_wake(connection))
		return EXIT_FAILURE;
	return hooks_run(connection);
}

bool wake_clone(int connection, const struct agent_wake *news, const struct preamble *preamble)
{
	struct agent_awake answer = wake_kernel(news);
	uint8_t status;

	pthread_mutex_lock(&one_wake_at_a_time);
	status = take_steps(connection, preamble);
	pthread_mutex_unlock(&one_wake_at_a_time);
	if (status)
		return message_send(connection, AGENT_EXIT, &status, sizeof(status));
	return message_send(connection, AGENT_AWAKE, &answer, sizeof(answer));
}
