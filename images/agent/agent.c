/* Takes the host's connections. Threads wake fewer pages after a restore than fork() would. */
#include <err.h>
#include <fcntl.h>
#include <linux/random.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#include <linux/vm_sockets.h>

#include "images/agent/agent.h"
#include "vmm/agent/protocol.h"

#define NS_PER_S 1000000000

/* The kernel may not have heard of the new generation yet, and some kernels never do. */
static bool wake(const struct agent_wake *news)
{
	struct timespec now = { news->realtime_ns / NS_PER_S, news->realtime_ns % NS_PER_S };
	union {
		struct rand_pool_info info;
		char room[sizeof(struct rand_pool_info) + sizeof(news->seed)];
	} pool = { .info = { 8 * sizeof(news->seed), sizeof(news->seed) } };
	int fd = open("/dev/urandom", O_WRONLY | O_CLOEXEC);
	bool done;

	memcpy(pool.room + sizeof(pool.info), news->seed, sizeof(news->seed));
	done = !clock_settime(CLOCK_REALTIME, &now) && !ioctl(fd, RNDADDENTROPY, &pool) &&
	       !ioctl(fd, RNDRESEEDCRNG);
	if (!done)
		warn("cannot set the clock and reseed the kernel's random numbers");
	close(fd);
	return done;
}

static void *converse(void *argument)
{
	int connection = (int)(intptr_t)argument;
	void *payload = malloc(AGENT_MAX_PAYLOAD_BYTES);
	bool open = payload && message_send(connection, AGENT_HELLO, NULL, 0);
	unsigned int type = 0;
	size_t size_bytes;

	while (open && (open = message_receive(connection, &type, payload, &size_bytes)) &&
	       type == AGENT_WAKE && size_bytes >= sizeof(struct agent_wake)) {
		uint8_t done = wake(payload);

		open = message_send(connection, AGENT_AWAKE, &done, sizeof(done));
	}
	if (open && type == AGENT_RUN)
		agent_run_command(connection, payload, size_bytes);
	else
		close(connection);
	free(payload);
	return NULL;
}

int agent_listen(void)
{
	struct sockaddr_vm address = { .svm_family = AF_VSOCK,
				       .svm_port = AGENT_PORT,
				       .svm_cid = VMADDR_CID_ANY };
	int listener = socket(AF_VSOCK, SOCK_STREAM | SOCK_CLOEXEC, 0);

	if (listener < 0 || bind(listener, (struct sockaddr *)&address, sizeof(address)) ||
	    listen(listener, SOMAXCONN)) {
		warn("cannot listen on vsock port %d", AGENT_PORT);
		return -1;
	}
	return listener;
}

void agent_serve(int listener)
{
	struct sockaddr_vm address = { 0 };
	pthread_t thread;

	signal(SIGPIPE, SIG_IGN);
	for (;;) {
		socklen_t size_bytes = sizeof(address);
		int connection =
			accept4(listener, (struct sockaddr *)&address, &size_bytes, SOCK_CLOEXEC);

		if (connection < 0)
			usleep(10000);
		/* Commands run as root, so the guest's own processes may not send any. */
		else if (address.svm_cid != VMADDR_CID_HOST ||
			 pthread_create(&thread, NULL, converse, (void *)(intptr_t)connection))
			close(connection);
		else
			pthread_detach(thread);
	}
}
