/* Answers the host's messages on one connection. */
#include <err.h>
#include <fcntl.h>
#include <linux/random.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

#include "images/agent/agent.h"
#include "vmm/session/agent/protocol.h"

#define NS_PER_S 1000000000

/* Fixed before the first thread starts, so that a wake has less to touch. */
static int random_fd;
static bool has_cards;

void agent_prepare(void)
{
	random_fd = open("/dev/urandom", O_WRONLY | O_CLOEXEC);
	has_cards = network_has_cards();
	command_prepare();
}

/* The kernel may not have heard of the new generation yet, and some kernels never do. */
static struct agent_awake wake(const struct agent_wake *news)
{
	static pthread_mutex_t one_step_at_a_time = PTHREAD_MUTEX_INITIALIZER;
	struct timespec now = { news->realtime_ns / NS_PER_S, news->realtime_ns % NS_PER_S };
	union {
		struct rand_pool_info info;
		char room[sizeof(struct rand_pool_info) + sizeof(news->seed)];
	} pool = { .info = { 8 * sizeof(news->seed), sizeof(news->seed) } };
	struct agent_awake answer;

	memcpy(pool.room + sizeof(pool.info), news->seed, sizeof(news->seed));
	pthread_mutex_lock(&one_step_at_a_time);
	answer.exact = clock_follow_host();
	pthread_mutex_unlock(&one_step_at_a_time);
	answer.done = (answer.exact || !clock_settime(CLOCK_REALTIME, &now)) &&
		      !ioctl(random_fd, RNDADDENTROPY, &pool) && !ioctl(random_fd, RNDRESEEDCRNG);
	if (!answer.done)
		warn("cannot set the clock and reseed the kernel's random numbers");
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

void agent_converse(int connection)
{
	_Alignas(uint64_t) char payload[AGENT_MAX_PAYLOAD_BYTES];
	uint8_t features = AGENT_HAS_TUNNELS | AGENT_HAS_OPTIONS | AGENT_HAS_SETTLING;
	bool open = message_send(connection, AGENT_HELLO, &features, sizeof(features));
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
}
