/* The processes of a pool's guests, as the pool sees them. Each phase has a time limit. */
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "vmm/pool/channel.h"
#include "vmm/pool/internal.h"

/* For a guest to get ready. It may have to fetch its pages, and has a limit of its own to wake. */
#define START_LIMIT_S 600
#define LEAVE_LIMIT_S 10

/* After this long, a guest that is beyond --size goes. */
#define IDLE_LIMIT_S 30

#define FIRST_BACK_OFF_MS UINT64_C(100)
#define MAX_BACK_OFF_MS	  10000

/* Failures that are this far apart are not in a row. */
#define FORGIVEN_NS (60 * NS_PER_S)

static void enter(struct guest *guest, enum guest_phase phase)
{
	struct pool *pool = guest->pool;
	const uint64_t limits_s[GUEST_PHASES] = {
		[GUEST_STARTING] = START_LIMIT_S,	 [GUEST_READY] = IDLE_LIMIT_S,
		[GUEST_BUSY] = pool->options->timeout_s, [GUEST_REWINDING] = START_LIMIT_S,
		[GUEST_LEAVING] = LEAVE_LIMIT_S,
	};

	pool->in_phase[guest->phase]--;
	pool->in_phase[phase]++;
	guest->phase = phase;
	guest->since_ns = monotonic_ns();
	guest->timer.due_ns = guest->since_ns + limits_s[phase] * NS_PER_S;
	TAILQ_REMOVE(&pool->guests, guest, link);
	TAILQ_INSERT_HEAD(&pool->guests, guest, link);
}

static void dismiss(struct guest *guest)
{
	shutdown(guest->channel.fd, SHUT_RDWR);
	guest->channel.events = 0;
	enter(guest, GUEST_LEAVING);
}

/* One failure is made good at once. If no guest has ever been ready, none is likely to be. */
static void note_failure(struct pool *pool)
{
	uint64_t now_ns = monotonic_ns(), delay_ms;

	if (!pool->has_worked) {
		pool->failed = true;
		return;
	}
	pool->failures = now_ns - pool->last_failure_ns < FORGIVEN_NS ? pool->failures + 1 : 1;
	pool->last_failure_ns = now_ns;
	if (pool->failures == 1)
		return;
	delay_ms = MIN(FIRST_BACK_OFF_MS << MIN(pool->failures - 2, 16), MAX_BACK_OFF_MS);
	pool->back_off.due_ns = now_ns + delay_ms * NS_PER_MS;
}

static void lose(struct guest *guest)
{
	guest->pool->stats.lost++;
	note_failure(guest->pool);
	dismiss(guest);
}

static void on_timer(struct watch *watch)
{
	struct guest *guest = container_of(watch, struct guest, timer);
	struct pool *pool = guest->pool;

	/* What came over its channel in the same turn has given it a new limit. */
	if (watch->due_ns)
		return;
	if (guest->phase == GUEST_READY) {
		if (pool->in_phase[GUEST_READY] > pool->options->size)
			dismiss(guest);
		return;
	}
	guest->killed = !kill(guest->pid, SIGKILL);
	if (guest->phase == GUEST_LEAVING)
		return;
	if (guest->phase == GUEST_BUSY) {
		report("a request has taken %u seconds, so its guest is replaced; if it needs longer, raise --timeout",
		       pool->options->timeout_s);
		pool->stats.timed_out++;
	} else {
		report("a guest is not ready after %d seconds, so it is replaced", START_LIMIT_S);
	}
	lose(guest);
}

static void on_ready(struct guest *guest)
{
	struct pool *pool = guest->pool;

	if (guest->phase == GUEST_REWINDING)
		latency_add(&pool->stats.rewinds, monotonic_ns() - guest->since_ns);
	pool->has_worked = true;
	enter(guest, GUEST_READY);
}

/* With --fresh it is not trusted to be new again, whatever it may say. */
static void on_done(struct guest *guest)
{
	struct pool *pool = guest->pool;

	latency_add(&pool->stats.requests, monotonic_ns() - guest->request_ns);
	pool->stats.served++;
	pool->failures = 0;
	pool->back_off.due_ns = 0;
	if (pool->options->fresh)
		dismiss(guest);
	else
		enter(guest, GUEST_REWINDING);
}

static void on_channel(struct watch *watch)
{
	struct guest *guest = container_of(watch, struct guest, channel);
	uint8_t news = 0;

	if (guest->phase == GUEST_LEAVING ||
	    (recv(watch->fd, &news, sizeof(news), 0) < 0 && errno == EAGAIN))
		return;
	if (news == NEWS_READY &&
	    (guest->phase == GUEST_STARTING || guest->phase == GUEST_REWINDING)) {
		on_ready(guest);
	} else if (news == NEWS_DONE && guest->phase == GUEST_BUSY) {
		on_done(guest);
	} else {
		guest->pool->stats.failed += guest->phase == GUEST_BUSY;
		lose(guest);
	}
}

static void add_guest(struct pool *pool, struct guest *guest, pid_t pid, int fd)
{
	*guest = (struct guest){ .pool = pool,
				 .pid = pid,
				 .channel = { .fd = fd, .events = POLLIN, .ready = on_channel },
				 .timer.ready = on_timer };
	loop_add(&pool->loop, &guest->timer);
	loop_add(&pool->loop, &guest->channel);
	TAILQ_INSERT_HEAD(&pool->guests, guest, link);
	pool->guest_count++;
	pool->in_phase[guest->phase]++;
	pool->stats.started++;
	enter(guest, GUEST_STARTING);
}

pid_t pool_fork_guest(struct pool *pool, int *channel_fd)
{
	struct guest *guest = malloc(sizeof(*guest));
	int pair[2] = { -1, -1 };
	pid_t pid = -1;
	struct error err;

	/* Our end must not block, whatever the other does. */
	if (guest && !socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC | SOCK_NONBLOCK, 0, pair))
		pid = fork();
	if (pid > 0) {
		close(pair[1]);
		add_guest(pool, guest, pid, pair[0]);
		return pid;
	}
	if (pid < 0) {
		error_set_errno(&err, "cannot start a guest's process");
		report_error(&err);
		note_failure(pool);
		close_if_open(pair[1]);
	}
	close_if_open(pair[0]);
	free(guest);
	*channel_fd = pair[1];
	return pid;
}

/* If the guest has just died, the request waits for another. */
void pool_hand_over(struct pool *pool)
{
	const struct pool_request *request = TAILQ_FIRST(&pool->queue);
	struct guest *guest = TAILQ_FIRST(&pool->guests);
	struct order order = { request->guest_port };

	while (guest->phase != GUEST_READY)
		guest = TAILQ_NEXT(guest, link);
	if (socket_send(guest->channel.fd, &order, sizeof(order), &(int){ request->fd }) < 0) {
		lose(guest);
		return;
	}
	enter(guest, GUEST_BUSY);
	guest->request_ns = request->arrival_ns;
	latency_add(&pool->stats.waits, guest->since_ns - request->arrival_ns);
	pool_dequeue(pool);
}

void pool_dismiss_idle(struct pool *pool)
{
	for (struct guest *guest = TAILQ_FIRST(&pool->guests), *next; guest; guest = next) {
		next = TAILQ_NEXT(guest, link);
		if (guest->phase != GUEST_BUSY && guest->phase != GUEST_LEAVING)
			dismiss(guest);
	}
}

static void free_guest(struct guest *guest)
{
	struct pool *pool = guest->pool;

	TAILQ_REMOVE(&pool->guests, guest, link);
	pool->guest_count--;
	pool->in_phase[guest->phase]--;
	loop_remove(&guest->channel);
	loop_remove(&guest->timer);
	close(guest->channel.fd);
	free(guest);
}

/* A guest that has failed has said why, unless a signal ended it. */
static void bury(struct guest *guest, int status)
{
	if (WIFSIGNALED(status) && !guest->killed)
		report("the process of a guest was ended (%s)", strsignal(WTERMSIG(status)));
	/* Its last news may be unread, and the end of its channel is behind that. */
	shutdown(guest->channel.fd, SHUT_RD);
	while (guest->phase != GUEST_LEAVING)
		on_channel(&guest->channel);
	free_guest(guest);
}

void pool_reap(struct pool *pool)
{
	struct guest *guest;
	int status;

	for (pid_t pid; (pid = waitpid(-1, &status, WNOHANG)) > 0;) {
		TAILQ_FOREACH(guest, &pool->guests, link)
		{
			if (guest->pid == pid)
				break;
		}
		if (guest)
			bury(guest, status);
	}
}

void pool_free_guests(struct pool *pool, bool kill_them)
{
	for (struct guest *guest = TAILQ_FIRST(&pool->guests), *next; guest; guest = next) {
		next = TAILQ_NEXT(guest, link);
		if (kill_them && !kill(guest->pid, SIGKILL))
			waitpid(guest->pid, NULL, 0);
		free_guest(guest);
	}
}
