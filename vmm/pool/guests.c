/* The processes of a pool's guests, as the pool sees them. Each phase has a time limit. */
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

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

static unsigned int start_limit_s(const struct pool *pool)
{
	return START_LIMIT_S + pool->options->guest.agent.wake_limit_s;
}

static void enter(struct guest *guest, enum guest_phase phase)
{
	struct pool *pool = guest->pool;
	const uint64_t limits_s[GUEST_PHASES] = {
		[GUEST_STARTING] = start_limit_s(pool),	 [GUEST_READY] = IDLE_LIMIT_S,
		[GUEST_BUSY] = pool->options->timeout_s, [GUEST_REWINDING] = start_limit_s(pool),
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
	shutdown(guest->orders_fd, SHUT_RDWR);
	guest->news.events = 0;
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

/* Guests that fail together count as one failure. It is their replacements that make it a row. */
static void lose(struct guest *guest)
{
	guest->pool->stats.lost++;
	if (guest->start_ns > guest->pool->last_failure_ns)
		note_failure(guest->pool);
	dismiss(guest);
}

/* The text may be a worker's, and then need not end. */
static const char *note_cause(struct guest *guest, const char *text)
{
	struct cause *cause = &guest->pool->causes[guest->pool->cause_count++ % MAX_CAUSES];

	*cause = (struct cause){ .request_number = guest->request_number };
	text_add_tail(cause->text, sizeof(cause->text), (const uint8_t *)text,
		      strnlen(text, CAUSE_BYTES - 1));
	return cause->text;
}

static void on_timer(struct watch *watch)
{
	struct guest *guest = container_of(watch, struct guest, timer);
	struct pool *pool = guest->pool;

	/* News that came in the same turn has given it a new limit. */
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
		char text[CAUSE_BYTES];

		snprintf(
			text, sizeof(text),
			"a request has taken %u seconds, so the pool replaces its guest; if it needs longer, raise --timeout for the pool",
			pool->options->timeout_s);
		report("%s", note_cause(guest, text));
		pool->stats.timed_out++;
	} else {
		report("a guest is not ready after %u seconds, so it is replaced",
		       start_limit_s(pool));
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

static void count_outcome(struct guest *guest, enum outcome outcome)
{
	struct pool_stats *stats = &guest->pool->stats;

	if (outcome == OUTCOME_SERVED) {
		stats->served++;
	} else if (outcome == OUTCOME_ABANDONED) {
		stats->abandoned++;
	} else if (!guest->guest_port) {
		stats->failed++;
		report("%s",
		       note_cause(guest, "the guest's agent was ended before the command had"));
	} else {
		stats->failed++;
		report("a request has failed: nothing listens on the guest's port %u, or its program reset the connection",
		       guest->guest_port);
	}
}

/* With --fresh it is not trusted to be new again, whatever it may say. */
static void on_done(struct guest *guest, const struct news *news)
{
	const struct paging *request = &news->request;
	struct pool *pool = guest->pool;

	latency_add(&pool->stats.requests, monotonic_ns() - guest->request_ns);
	latency_add(&pool->stats.faults, request->faults);
	pool->stats.last_request = *request;
	count_outcome(guest, news->outcome);
	pool->failures = 0;
	pool->back_off.due_ns = 0;
	if (pool->options->fresh)
		dismiss(guest);
	else
		enter(guest, GUEST_REWINDING);
}

static void take_news(struct guest *guest, struct news news)
{
	if (news.kind == NEWS_READY &&
	    (guest->phase == GUEST_STARTING || guest->phase == GUEST_REWINDING)) {
		on_ready(guest);
	} else if (news.kind == NEWS_DONE && guest->phase == GUEST_BUSY) {
		on_done(guest, &news);
	} else {
		if (guest->phase == GUEST_BUSY) {
			guest->pool->stats.failed++;
			note_cause(
				guest,
				news.kind == NEWS_ENDED ?
					news.cause :
					"the guest has ended before the command had; the pool's messages say why");
		}
		lose(guest);
	}
}

static void on_news(struct watch *watch)
{
	struct guest *guest = container_of(watch, struct guest, news);
	struct news news;
	ssize_t size_bytes;

	if (guest->phase == GUEST_LEAVING)
		return;
	size_bytes = read(watch->fd, &news, sizeof(news));
	if (size_bytes >= 0 || errno != EAGAIN)
		take_news(guest, size_bytes == sizeof(news) ? news : (struct news){ 0 });
}

static void add_guest(struct pool *pool, struct guest *guest, pid_t pid, struct pool_channel ours)
{
	*guest = (struct guest){ .pool = pool,
				 .pid = pid,
				 .start_ns = monotonic_ns(),
				 .orders_fd = ours.orders_fd,
				 .news = { .fd = ours.news_fd, .events = POLLIN, .ready = on_news },
				 .timer.ready = on_timer };
	loop_add(&pool->loop, &guest->timer);
	loop_add(&pool->loop, &guest->news);
	TAILQ_INSERT_HEAD(&pool->guests, guest, link);
	pool->guest_count++;
	pool->in_phase[guest->phase]++;
	pool->stats.started++;
	enter(guest, GUEST_STARTING);
}

static void close_channel(struct pool_channel channel)
{
	close_if_open(channel.orders_fd);
	close_if_open(channel.news_fd);
}

/* Our ends must not block, whatever the worker does. Gives what it has opened, even on failure. */
static bool open_channel(struct pool_channel *ours, struct pool_channel *theirs)
{
	int pair[2] = { -1, -1 }, ends[2] = { -1, -1 };
	bool open = !socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC | SOCK_NONBLOCK, 0, pair) &&
		    !shutdown(pair[0], SHUT_RD) && !pipe2(ends, O_CLOEXEC | O_NONBLOCK);

	*ours = (struct pool_channel){ pair[0], ends[0] };
	*theirs = (struct pool_channel){ pair[1], ends[1] };
	return open;
}

pid_t pool_fork_guest(struct pool *pool, struct pool_channel *channel)
{
	struct guest *guest = malloc(sizeof(*guest));
	struct pool_channel ours;
	pid_t pid = open_channel(&ours, channel) && guest ? fork() : -1;
	struct error err;

	if (pid < 0) {
		error_set_errno(&err, "cannot start a guest's process");
		report_error(&err);
		note_failure(pool);
	}
	if (pid)
		close_channel(*channel);
	if (pid > 0) {
		add_guest(pool, guest, pid, ours);
		return pid;
	}
	close_channel(ours);
	free(guest);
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
	if (socket_send(guest->orders_fd, &order, sizeof(order), &(int){ request->fd }) < 0) {
		lose(guest);
		return;
	}
	enter(guest, GUEST_BUSY);
	guest->request_ns = request->arrival_ns;
	guest->request_number = request->number;
	guest->guest_port = request->guest_port;
	latency_add(&pool->stats.waits, guest->since_ns - request->arrival_ns);
	pool_dequeue(pool);
}

const char *pool_find_cause(struct pool *pool, uint64_t request_number)
{
	struct guest *guest = TAILQ_FIRST(&pool->guests);

	while (guest && (guest->phase != GUEST_BUSY || guest->request_number != request_number))
		guest = TAILQ_NEXT(guest, link);
	if (guest)
		on_news(&guest->news);
	for (size_t i = 0; request_number && i < MAX_CAUSES; i++) {
		if (pool->causes[i].request_number == request_number)
			return pool->causes[i].text;
	}
	return NULL;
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
	loop_remove(&guest->news);
	loop_remove(&guest->timer);
	close_channel((struct pool_channel){ guest->orders_fd, guest->news.fd });
	free(guest);
}

/* A guest that has failed has said why, unless a signal ended it. */
static void bury(struct guest *guest, int status)
{
	if (WIFSIGNALED(status) && !guest->killed)
		report("the process of a guest was ended (%s)", strsignal(WTERMSIG(status)));
	on_news(&guest->news); /* it may have finished its request first */
	if (guest->phase != GUEST_LEAVING)
		take_news(guest, (struct news){ 0 });
	free_guest(guest);
}

void pool_reap(struct pool *pool)
{
	struct guest *guest;
	int status;

	for (pid_t pid; (pid = waitpid(-1, &status, WNOHANG)) > 0;) {
		TAILQ_FOREACH(guest, &pool->guests, link)
		{
			/* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): it misreads TAILQ_REMOVE() */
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
