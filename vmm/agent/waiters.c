/*
 * The programs that wait for a wake, each on a connection to WAKE_SOCKET. We send the line "wake".
 * The answer is the line "ok", or else what went wrong; to close is as good as "ok".
 *
 * Those of vmm/agent/runtimes start with the line "runtime NAME", and are also sent "save". They
 * answer that with "seeded" if they have generators that they leave alone.
 */
#include <err.h>
#include <errno.h>
#include <poll.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "vmm/agent/agent.h"

#define GREETING "runtime "

/* A runtime answers at once. After this long the host is told what it is waiting for. */
#define SLOW_MS 1000

/* A runtime may have to look at all of its objects before a save. */
#define SAVE_LIMIT_MS 60000

struct waiter {
	struct waiter *next;
	int fd; /* -1 once it has gone */
	pid_t pid;
	unsigned int owed; /* answers */
	bool has_failed;   /* `line` says why */
	bool is_seeded;
	size_t line_bytes;
	char runtime[16], line[256];
};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct waiter *waiters;
static int listening;

static void create_file(const char *path, const char *text)
{
	if (!mknod(path, S_IFREG | 0644, 0))
		write_setting(path, text);
}

int waiters_listen(void)
{
	struct sockaddr_un address = { AF_UNIX, WAKE_SOCKET };
	int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

	mkdir(HOME_FOLDER, 0755);
	create_file(WAKE_COUNT, "0\n");
	create_file(VARIABLES_FILE, "");
	unlink(WAKE_SOCKET);
	if (!bind(fd, (struct sockaddr *)&address, sizeof(address)) && !chmod(WAKE_SOCKET, 0666) &&
	    !listen(fd, SOMAXCONN))
		return fd;
	warn("cannot listen on " WAKE_SOCKET);
	close(fd);
	return -1;
}

void waiters_prepare(int listener)
{
	listening = listener;
}

static void take_line(struct waiter *waiter)
{
	char *line = waiter->line;

	line[waiter->line_bytes] = '\0';
	line[strcspn(line, "\r")] = '\0';
	waiter->line_bytes = 0;
	if (!*waiter->runtime && !strncmp(line, GREETING, strlen(GREETING))) {
		memcpy(waiter->runtime, line + strlen(GREETING), sizeof(waiter->runtime) - 1);
	} else if (waiter->owed) {
		waiter->owed--;
		waiter->is_seeded = *waiter->runtime && !strcmp(line, "seeded");
		waiter->has_failed = *line && strcasecmp(line, "ok") != 0 && !waiter->is_seeded;
	}
}

static void hang_up(struct waiter *waiter)
{
	close(waiter->fd);
	waiter->fd = -1;
	waiter->owed = 0;
}

/* Takes what it has sent, without waiting. */
static void hear(struct waiter *waiter)
{
	char bytes[256];
	ssize_t count = read(waiter->fd, bytes, sizeof(bytes));

	for (ssize_t i = 0; i < count && !waiter->has_failed; i++) {
		if (bytes[i] == '\n')
			take_line(waiter);
		else if (waiter->line_bytes < sizeof(waiter->line) - 1)
			waiter->line[waiter->line_bytes++] = bytes[i];
	}
	if (count > 0 || (count < 0 && errno == EAGAIN))
		return;
	if (waiter->line_bytes)
		take_line(waiter);
	hang_up(waiter);
}

static void accept_all(void)
{
	for (int fd; (fd = accept4(listening, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC)) >= 0;) {
		struct waiter *waiter = malloc(sizeof(*waiter));
		struct ucred peer = { 0 };

		if (!waiter)
			errx(EXIT_FAILURE, "the agent is out of memory; raise --memory");
		getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &(socklen_t){ sizeof(peer) });
		*waiter = (struct waiter){ .next = waiters, .fd = fd, .pid = peer.pid };
		waiters = waiter;
	}
	if (errno != EAGAIN)
		usleep(10000); /* for want of descriptors, and the listener is still ready */
}

static void forget_the_gone(void)
{
	for (struct waiter **link = &waiters, *waiter; (waiter = *link);) {
		if (waiter->fd >= 0)
			hear(waiter);
		if (waiter->fd >= 0) {
			link = &waiter->next;
		} else {
			*link = waiter->next;
			free(waiter);
		}
	}
}

void waiters_accept(void)
{
	pthread_mutex_lock(&lock);
	accept_all();
	forget_the_gone();
	pthread_mutex_unlock(&lock);
}

static void ask(struct waiter *waiter, const char *line)
{
	waiter->has_failed = false;
	if (send(waiter->fd, line, strlen(line), MSG_NOSIGNAL) > 0)
		waiter->owed++;
}

static void announce(int connection, const struct waiter *waiter)
{
	char name[32], step[128];

	if (!read_about(waiter->pid, "comm", name, sizeof(name)))
		strcpy(name, "a program");
	snprintf(step, sizeof(step), "the %s of %.*s (process %d)",
		 *waiter->runtime ? "reseeding" : "wake", (int)strcspn(name, "\n"), name,
		 waiter->pid);
	message_send(connection, AGENT_STEP, step, strlen(step));
}

/* It cannot answer, and will find its line when it is continued. */
static bool is_stopped(pid_t pid)
{
	char status[256];

	return read_about(pid, "status", status, sizeof(status)) &&
	       strcasestr(status, "\nState:\tT");
}

/* Returns false if it has failed, or the host has gone. */
static bool await_wake(struct waiter *waiter, int connection)
{
	static const char advice[] =
		"if it never lets another thread run, make the guest with --no-reseed";
	struct pollfd polled[] = { { waiter->fd, POLLIN, 0 }, { connection, POLLRDHUP, 0 } };
	int limit_ms = *waiter->runtime ? SLOW_MS : 0;

	while (waiter->owed && !waiter->has_failed) {
		if (!poll(polled, COUNT(polled), limit_ms)) {
			if (is_stopped(waiter->pid))
				return true;
			announce(connection, waiter);
			if (*waiter->runtime)
				message_send(connection, AGENT_STDERR, advice, strlen(advice));
			limit_ms = SLOW_MS;
		}
		if (polled[1].revents)
			return false;
		hear(waiter);
	}
	if (waiter->has_failed) {
		announce(connection, waiter);
		message_send(connection, AGENT_STDERR, waiter->line, strlen(waiter->line));
	}
	return !waiter->has_failed;
}

static bool wake_all(bool runtimes, int connection)
{
	for (struct waiter *waiter = waiters; waiter; waiter = waiter->next) {
		if (runtimes && !*waiter->runtime && waiter->fd >= 0)
			hear(waiter); /* its greeting may be waiting */
		if (!!*waiter->runtime == runtimes)
			ask(waiter, "wake\n");
	}
	for (struct waiter *waiter = waiters; waiter; waiter = waiter->next) {
		if (!!*waiter->runtime == runtimes && !await_wake(waiter, connection))
			return false;
	}
	return true;
}

/* The runtimes go first, since the others may draw from them. */
bool waiters_wake(int connection)
{
	bool done;

	pthread_mutex_lock(&lock);
	accept_all();
	done = wake_all(true, connection) && wake_all(false, connection);
	pthread_mutex_unlock(&lock);
	return done;
}

/* One that embeds Python may never let our thread run, and would then fail every clone. */
void waiters_before_save(void)
{
	int limit_ms = SAVE_LIMIT_MS;

	waiters_accept();
	pthread_mutex_lock(&lock);
	for (struct waiter *waiter = waiters; waiter; waiter = waiter->next) {
		if (*waiter->runtime)
			ask(waiter, "save\n");
	}
	for (struct waiter *waiter = waiters; waiter; waiter = waiter->next) {
		while (*waiter->runtime && waiter->owed &&
		       poll(&(struct pollfd){ waiter->fd, POLLIN, 0 }, 1, limit_ms) > 0)
			hear(waiter);
		if (*waiter->runtime && waiter->owed) {
			hang_up(waiter);
			limit_ms = 0;
		}
	}
	pthread_mutex_unlock(&lock);
}

enum waiting waiters_find(pid_t pid)
{
	enum waiting found = WAITS_NOT;

	pthread_mutex_lock(&lock);
	for (struct waiter *waiter = waiters; waiter; waiter = waiter->next) {
		if (waiter->pid != pid || waiter->fd < 0 || waiter->has_failed)
			continue;
		if (!*waiter->runtime)
			found = found ?: WAITS_ITSELF;
		else if (strcmp(waiter->runtime, "Python") != 0)
			found = WAITS_AS_NODE;
		else
			found = waiter->is_seeded ? WAITS_AS_SEEDED_PYTHON : WAITS_AS_PYTHON;
	}
	pthread_mutex_unlock(&lock);
	return found;
}
