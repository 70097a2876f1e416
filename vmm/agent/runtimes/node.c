/*
 * The part of node.cjs that cannot be JavaScript: a thread that answers a wake even while the event
 * loop is blocked. It reseeds Node's OpenSSL, and leaves a seed for each Math.random. It links with
 * no library, to load beside any C library.
 */
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <unistd.h>

#include "vmm/agent/agent.h"

/* Node has these. The first is of Node-API, whose interface is stable. */
int napi_create_external_arraybuffer(void *env, void *data, size_t size_bytes, void *finalize,
				     void *hint, void **result);
__attribute__((weak)) int RAND_poll(void);

void *napi_register_module_v1(void *env, void *exports);

/* There is one for each thread of JavaScript, which sees all but `next`. None is ever freed. */
struct mailbox {
	atomic_int is_full;
	uint32_t seed[4];
	struct mailbox *next;
};

static struct mailbox *_Atomic mailboxes;

static bool fill(struct mailbox *mailbox)
{
	if (syscall(SYS_getrandom, mailbox->seed, sizeof(mailbox->seed), 0) < 0)
		return false;
	mailbox->is_full = true;
	return true;
}

static bool reseed(void)
{
	for (struct mailbox *mailbox = mailboxes; mailbox; mailbox = mailbox->next) {
		if (!fill(mailbox))
			return false;
	}
	return !RAND_poll || RAND_poll();
}

static bool say(int fd, const char *line)
{
	return send(fd, line, strlen(line), MSG_NOSIGNAL) > 0;
}

/* The guest may have been cloned while we were not connected. */
static int join(void)
{
	static const struct sockaddr_un address = { AF_UNIX, WAKE_SOCKET };
	int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);

	if (!connect(fd, (const struct sockaddr *)&address, sizeof(address)) && reseed() &&
	    say(fd, "runtime Node.js\n"))
		return fd;
	close(fd);
	return -1;
}

/* A save gets a reseed too, which does no harm. An agent that is started again is joined again. */
static void *answer(void *argument)
{
	char line[sizeof("wake\n") - 1];

	for (int fd = (int)(intptr_t)argument; fd >= 0; fd = join()) {
		while (recv(fd, line, sizeof(line), MSG_WAITALL) == sizeof(line))
			say(fd, reseed() ? "ok\n" : "OpenSSL cannot be reseeded\n");
		close(fd);
	}
	return NULL;
}

static void start_thread(void)
{
	intptr_t fd = join();
	sigset_t all, before;
	pthread_t thread;

	sigfillset(&all);
	pthread_sigmask(SIG_SETMASK, &all, &before);
	if (fd >= 0 && pthread_create(&thread, NULL, answer, (void *)fd))
		close((int)fd);
	pthread_sigmask(SIG_SETMASK, &before, NULL);
}

/* The module is its mailbox, as an ArrayBuffer. */
void *napi_register_module_v1(void *env, void *exports)
{
	static pthread_once_t once = PTHREAD_ONCE_INIT;
	struct mailbox *mailbox = calloc(1, sizeof(*mailbox));
	void *buffer = NULL;

	if (!mailbox)
		return NULL;
	while (!atomic_compare_exchange_weak(&mailboxes, &mailbox->next, mailbox))
		continue;
	if (!fill(mailbox) ||
	    napi_create_external_arraybuffer(env, mailbox, offsetof(struct mailbox, next), NULL,
					     NULL, &buffer))
		return NULL;
	pthread_once(&once, start_thread);
	return buffer;
}
