/* Takes the host's connections. Threads wake fewer pages after a restore than fork() would. */
#include <err.h>
#include <fcntl.h>
#include <linux/random.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#include <linux/vm_sockets.h>

#include "images/agent/agent.h"
#include "vmm/session/agent/protocol.h"

#define NS_PER_S  1000000000
#define OOM_SCORE "/proc/self/oom_score_adj"

/* Fixed before the first thread starts. */
static char first_oom_score[16] = "0";
static bool has_cards;

/* The kernel may not have heard of the new generation yet, and some kernels never do. */
static struct agent_awake wake(const struct agent_wake *news)
{
	static pthread_mutex_t one_step_at_a_time = PTHREAD_MUTEX_INITIALIZER;
	struct timespec now = { news->realtime_ns / NS_PER_S, news->realtime_ns % NS_PER_S };
	union {
		struct rand_pool_info info;
		char room[sizeof(struct rand_pool_info) + sizeof(news->seed)];
	} pool = { .info = { 8 * sizeof(news->seed), sizeof(news->seed) } };
	int fd = open("/dev/urandom", O_WRONLY | O_CLOEXEC);
	struct agent_awake answer;

	memcpy(pool.room + sizeof(pool.info), news->seed, sizeof(news->seed));
	pthread_mutex_lock(&one_step_at_a_time);
	answer.exact = clock_follow_host();
	pthread_mutex_unlock(&one_step_at_a_time);
	answer.done = (answer.exact || !clock_settime(CLOCK_REALTIME, &now)) &&
		      !ioctl(fd, RNDADDENTROPY, &pool) && !ioctl(fd, RNDRESEEDCRNG);
	if (!answer.done)
		warn("cannot set the clock and reseed the kernel's random numbers");
	close(fd);
	if (has_cards)
		network_forget_neighbours();
	return answer;
}

static bool send_done(int connection, uint8_t done)
{
	return message_send(connection, AGENT_DONE, &done, sizeof(done));
}

/* For any message but AGENT_RUN. Returns false if the connection is of no more use. */
static bool take_message(int connection, unsigned int type, void *payload, size_t size_bytes,
			 struct preamble *preamble)
{
	if (type == AGENT_WAKE && size_bytes >= sizeof(struct agent_wake)) {
		struct agent_awake answer = wake(payload);

		return message_send(connection, AGENT_AWAKE, &answer, sizeof(answer));
	}
	if (type == AGENT_PROBE && size_bytes >= sizeof(struct agent_tunnel))
		return send_done(connection, tunnel_probe(*(struct agent_tunnel *)payload));
	if (type == AGENT_SETTLE && size_bytes)
		return send_done(connection, settle(*(uint8_t *)payload));
	if (type == AGENT_RESIZE && size_bytes >= sizeof(preamble->size)) {
		preamble->size = *(struct agent_size *)payload;
		preamble->wants_terminal = true;
		return true;
	}
	if (type != AGENT_OPTIONS || preamble->options ||
	    !(preamble->options = malloc(size_bytes + 1)))
		return false;
	memcpy(preamble->options, payload, size_bytes);
	preamble->options_bytes = size_bytes;
	return true;
}

static void *converse(void *argument)
{
	int connection = (int)(intptr_t)argument;
	void *payload = malloc(AGENT_MAX_PAYLOAD_BYTES);
	uint8_t features = AGENT_HAS_TUNNELS | AGENT_HAS_OPTIONS | AGENT_HAS_SETTLING;
	bool open = payload && message_send(connection, AGENT_HELLO, &features, sizeof(features));
	struct preamble preamble = { 0 };
	unsigned int type = 0;
	size_t size_bytes;

	while (open && (open = message_receive(connection, &type, payload, &size_bytes)) &&
	       type != AGENT_RUN)
		open = take_message(connection, type, payload, size_bytes, &preamble);
	if (open)
		agent_run_command(connection, payload, size_bytes, &preamble);
	else
		close(connection);
	free(preamble.options);
	free(payload);
	return NULL;
}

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

	listeners.commands = listeners.tunnels < 0 ? -1 : listen_on(AGENT_PORT);
	/* A guest that was saved before this line is not woken, and a slow boot loses time too. */
	clock_follow_host();
	return listeners;
}

static void protect_from_oom(void)
{
	int fd = open(OOM_SCORE, O_RDONLY | O_CLOEXEC);

	if (read(fd, first_oom_score, sizeof(first_oom_score) - 1) > 0)
		write_setting(OOM_SCORE, "-1000");
	close(fd);
}

void agent_drop_oom_protection(void)
{
	write_setting(OOM_SCORE, first_oom_score);
}

static void take_connection(int listener, void *(*serve)(void *connection))
{
	struct sockaddr_vm address = { 0 };
	socklen_t size_bytes = sizeof(address);
	int connection = accept4(listener, (struct sockaddr *)&address, &size_bytes, SOCK_CLOEXEC);
	pthread_t thread;

	if (connection < 0)
		usleep(10000);
	/* Commands run as root, so the guest's own processes may not send any. */
	else if (address.svm_cid != VMADDR_CID_HOST ||
		 pthread_create(&thread, NULL, serve, (void *)(intptr_t)connection))
		close(connection);
	else
		pthread_detach(thread);
}

void agent_serve(struct listeners listeners)
{
	struct pollfd polled[] = { { listeners.commands, POLLIN, 0 },
				   { -1, POLLIN, 0 },
				   { listeners.tunnels, POLLIN, 0 } };
	struct signalfd_siginfo info;
	sigset_t term;

	protect_from_oom();
	has_cards = network_has_cards();
	signal(SIGPIPE, SIG_IGN);
	sigemptyset(&term);
	sigaddset(&term, SIGTERM);
	sigprocmask(SIG_BLOCK, &term, NULL);
	polled[1].fd = signalfd(-1, &term, SFD_CLOEXEC);
	while (poll(polled, 3, -1) < 0 || !polled[1].revents) {
		if (polled[0].revents)
			take_connection(listeners.commands, converse);
		if (polled[2].revents)
			take_connection(listeners.tunnels, tunnel_serve);
	}
	/* So that the command which asked for a shutdown still gets its status to the host. */
	if (read(polled[1].fd, &info, sizeof(info)) > 0 && info.ssi_pid == 1)
		pthread_exit(NULL);
	exit(EXIT_SUCCESS);
}
