/*
 * Takes the host's connections. A clone pays for each page that it touches, and to start a thread
 * touches a hundred. So threads wait ready, with their buffers on their stacks, and are used again.
 * They share one epoll, which wakes only the thread that waited last, whose pages are the warmest.
 */
#include <err.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <unistd.h>

#include <linux/vm_sockets.h>

#include "vmm/agent/agent.h"

/* A restore's wake and its request may overlap, and one thread must be left to take the next. */
#define SPARE_THREADS 3

/* Whatever the limit on the main thread's stack may be. */
#define THREAD_STACK_BYTES (4 << 20)

/* Fixed before the first thread starts. */
static struct listeners listening;
static int epoll_fd, end_fd;

static atomic_int waiting_threads;

static int listen_on(unsigned int port)
{
	struct sockaddr_vm address = { .svm_family = AF_VSOCK,
				       .svm_port = port,
				       .svm_cid = VMADDR_CID_ANY };
	int listener = socket(AF_VSOCK, SOCK_STREAM | SOCK_CLOEXEC, 0);

	if (listener < 0 || bind(listener, (struct sockaddr *)&address, sizeof(address)) ||
	    listen(listener, SOMAXCONN)) {
		warn("cannot listen on vsock port %u", port);
		return -1;
	}
	return listener;
}

struct listeners agent_listen(void)
{
	struct listeners listeners = { .tunnels = listen_on(AGENT_TUNNEL_PORT) };

	listeners.waiters = waiters_listen();
	listeners.commands = listeners.tunnels < 0 ? -1 : listen_on(AGENT_PORT);
	/* A guest that was saved before this line is not woken, and a slow boot loses time too. */
	clock_follow_host();
	return listeners;
}

static void watch(int operation, int fd, uint32_t trigger)
{
	struct epoll_event event = { .events = EPOLLIN | trigger, .data.fd = fd };

	if (epoll_ctl(epoll_fd, operation, fd, &event))
		err(EXIT_FAILURE, "the agent cannot wait for connections");
}

/* Returns -1 if there is none to serve. */
static int take_connection(int listener)
{
	struct sockaddr_vm address = { 0 };
	socklen_t size_bytes = sizeof(address);
	int connection = accept4(listener, (struct sockaddr *)&address, &size_bytes, SOCK_CLOEXEC);

	if (connection < 0)
		usleep(10000);
	watch(EPOLL_CTL_MOD, listener, EPOLLONESHOT);
	/* Commands run as root, so the guest's own processes may not send any. */
	if (connection < 0 || address.svm_cid == VMADDR_CID_HOST)
		return connection;
	close(connection);
	return -1;
}

static void *work(void *argument);

static bool start_thread(void)
{
	pthread_attr_t attributes;
	pthread_t thread;
	bool started;

	pthread_attr_init(&attributes);
	pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
	pthread_attr_setstacksize(&attributes, THREAD_STACK_BYTES);
	waiting_threads++;
	started = !pthread_create(&thread, &attributes, work, NULL);
	if (!started)
		waiting_threads--;
	pthread_attr_destroy(&attributes);
	return started;
}

/* Returns whether this thread is to wait again. The last one that waits serves nobody. */
static bool serve(int listener, int connection)
{
	clock_catch_up();
	if (!--waiting_threads && !start_thread())
		close(connection);
	else if (listener == listening.commands)
		agent_converse(connection);
	else
		tunnel_serve(connection);
	for (int count = waiting_threads; count < SPARE_THREADS;) {
		if (atomic_compare_exchange_weak(&waiting_threads, &count, count + 1))
			return true;
	}
	return false;
}

static void *work(void *argument)
{
	for (;;) {
		struct epoll_event event;
		int connection;

		if (epoll_wait(epoll_fd, &event, 1, -1) != 1)
			continue;
		if (event.data.fd == end_fd)
			return NULL;
		if (event.data.fd == listening.waiters) {
			waiters_accept();
			watch(EPOLL_CTL_MOD, listening.waiters, EPOLLONESHOT);
			continue;
		}
		connection = take_connection(event.data.fd);
		if (connection >= 0 && !serve(event.data.fd, connection))
			return NULL;
	}
}

void agent_serve(struct listeners listeners)
{
	siginfo_t info;
	sigset_t term;

	command_prepare();
	wake_prepare();
	waiters_prepare(listeners.waiters);
	sigemptyset(&term);
	sigaddset(&term, SIGTERM);
	sigprocmask(SIG_BLOCK, &term, NULL);
	listening = listeners;
	end_fd = eventfd(0, EFD_CLOEXEC);
	epoll_fd = epoll_create1(EPOLL_CLOEXEC);
	watch(EPOLL_CTL_ADD, listeners.commands, EPOLLONESHOT);
	watch(EPOLL_CTL_ADD, listeners.tunnels, EPOLLONESHOT);
	if (listeners.waiters >= 0)
		watch(EPOLL_CTL_ADD, listeners.waiters, EPOLLONESHOT);
	watch(EPOLL_CTL_ADD, end_fd, 0);
	for (int i = 0; i < SPARE_THREADS; i++) {
		if (!start_thread())
			errx(EXIT_FAILURE, "the agent cannot start its threads; raise --memory");
	}
	while (sigwaitinfo(&term, &info) < 0)
		continue;
	if (info.si_pid != 1)
		exit(EXIT_SUCCESS);
	/* So that the command which asked for a shutdown still gets its status to the host. */
	eventfd_write(end_fd, 1);
	pthread_exit(NULL);
}
