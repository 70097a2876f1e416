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

/* Beyond the time for which it is to linger. */
#define FINISH_LIMIT_S 60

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
		[GUEST_STARTING] = start_limit_s(pool),
		[GUEST_READY] = IDLE_LIMIT_S,
		[GUEST_BUSY] = pool->options->timeout_s,
		[GUEST_FINISHING] = pool->options->linger_ns / NS_PER_S + FINISH_LIMIT_S,
		[GUEST_REWINDING] = start_limit_s(pool),
		[GUEST_LEAVING] = LEAVE_LIMIT_S,
		[GUEST_ON_TRIAL] = start_limit_s(pool),
	};

	pool->in_phase[guest->phase]--;
	pool->in_phase[phase]++;
	guest->phase = phase;
	guest->since_ns = monotonic_ns();
	guest->timer.due_ns = limits_s[phase] ? guest->since_ns + limits_s[phase] * NS_PER_S : 0;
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

static void fail_reload(struct pool *pool, const char *cause)
{
	if (!*pool->reload.failure)
		text_add_tail(pool->reload.failure, sizeof(pool->reload.failure),
			      (const uint8_t *)cause, strnlen(cause, CAUSE_BYTES - 1));
}

/* Guests that fail together count as one failure. It is their replacements that make it a row. */
static void lose(struct guest *guest)
{
	struct pool *pool = guest->pool;

	pool->stats.lost++;
	if (guest->origin == pool->reload.origin)
		fail_reload(pool,
			    "its guest ended before it was ready; the pool's messages say why");
	else if (guest->origin == pool->origin && guest->start_ns > pool->last_failure_ns)
		note_failure(pool);
	dismiss(guest);
}

/* The text may be a worker's, and then need not end. */
static const char *note_cause(struct guest *guest, const char *text)
{
	struct cause *cause = &guest->pool->causes[guest->pool->cause_count++ % MAX_CAUSES];

	*cause = (struct cause){ .request_number = guest->request->number };
	text_add_tail(cause->text, sizeof(cause->text), (const uint8_t *)text,
		      strnlen(text, CAUSE_BYTES - 1));
	return cause->text;
}

static struct pool_request *take_request_away(struct guest *guest)
{
	struct pool_request *request = guest->request;

	guest->request = NULL;
	request->guest = NULL;
	enter(guest, GUEST_FINISHING);
	return request;
}

static void end_request(struct guest *guest, enum verdict verdict)
{
	struct pool_request *request = take_request_away(guest);

	request->ended(guest->pool, request, verdict);
}

void pool_withdraw(struct pool *pool, struct pool_request *request)
{
	if (request->is_queued)
		pool_dequeue(pool, request);
	else if (request->guest)
		take_request_away(request->guest);
}

/* With --idle, the last one stays until the pool sleeps. */
static bool is_surplus(const struct pool *pool)
{
	return pool->in_phase[GUEST_READY] > MAX(pool->options->size, !!pool->options->idle_ns);
}

static void on_timer(struct watch *watch)
{
	struct guest *guest = container_of(watch, struct guest, timer);
	struct pool *pool = guest->pool;

	/* News that came in the same turn has given it a new limit, or none. */
	if (watch->due_ns || guest->phase == GUEST_APPROVED)
		return;
	if (guest->phase == GUEST_READY) {
		if (is_surplus(pool))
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
		end_request(guest, VERDICT_TIMED_OUT);
	} else {
		report("a guest is not ready after %u seconds, so it is replaced",
		       (unsigned int)((monotonic_ns() - guest->since_ns) / NS_PER_S));
	}
	lose(guest);
}

/* The first guest of a reload has had its ports tried, so it is not as the snapshot has it. */
static void on_ready(struct guest *guest)
{
	struct pool *pool = guest->pool;

	timing_add(guest->phase == GUEST_REWINDING ? &pool->stats.rewinds : &pool->stats.starts,
		   monotonic_ns() - guest->since_ns);
	pool->has_worked = true;
	if (guest->phase != GUEST_ON_TRIAL) {
		enter(guest, GUEST_READY);
	} else if (pool->reload.phase == RELOAD_STARTING) {
		enter(guest, GUEST_APPROVED);
	} else {
		pool->reload.phase = RELOAD_STARTING;
		dismiss(guest);
	}
}

/* For HTTP, the pool sees the answer, and says for itself what is wrong with it. */
static void on_closed(struct guest *guest, enum outcome outcome)
{
	struct order order = guest->request->order;

	if (outcome == OUTCOME_SERVED || outcome == OUTCOME_ABANDONED) {
		end_request(guest, outcome == OUTCOME_SERVED ? VERDICT_SERVED : VERDICT_ABANDONED);
		return;
	}
	if (!order.guest_port)
		report("%s",
		       note_cause(guest, "the guest's agent was ended before the command had"));
	else if (!order.is_http)
		report("a request has failed: nothing listens on the guest's port %u, or its program reset the connection",
		       order.guest_port);
	end_request(guest, VERDICT_FAILED);
}

/* With --fresh it is not trusted to be new again, whatever it may say. */
static void on_done(struct guest *guest, const struct paging *request)
{
	struct pool *pool = guest->pool;

	lines_turn_to(&guest->console, "");
	latency_add(&pool->stats.faults, request->faults);
	pool->stats.fault_count += request->faults;
	pool->stats.last_request = *request;
	pool->failures = 0;
	pool->back_off.due_ns = 0;
	if (pool->options->fresh || guest->origin != pool->origin)
		dismiss(guest);
	else
		enter(guest, GUEST_REWINDING);
}

static void on_ended(struct guest *guest, const struct news *news)
{
	if (guest->phase == GUEST_BUSY) {
		note_cause(
			guest,
			news->kind == NEWS_ENDED ?
				news->cause :
				"the guest has ended before the command had; the pool's messages say why");
		end_request(guest, VERDICT_FAILED);
	}
	if (guest->origin == guest->pool->reload.origin && news->kind == NEWS_ENDED)
		fail_reload(guest->pool, news->cause);
	lose(guest);
}

static void take_news(struct guest *guest, struct news news)
{
	enum guest_phase phase = guest->phase;

	if (news.kind == NEWS_READY &&
	    (phase == GUEST_STARTING || phase == GUEST_REWINDING || phase == GUEST_ON_TRIAL)) {
		on_ready(guest);
	} else if ((news.kind == NEWS_CLOSED || news.kind == NEWS_DONE) &&
		   (phase == GUEST_BUSY || phase == GUEST_FINISHING)) {
		if (guest->request)
			on_closed(guest, news.outcome);
		if (news.kind == NEWS_DONE)
			on_done(guest, &news.request);
	} else {
		on_ended(guest, &news);
	}
}

/* Returns false if there was none. */
static bool read_news(struct guest *guest)
{
	struct news news;
	ssize_t size_bytes;

	if (guest->phase == GUEST_LEAVING)
		return false;
	size_bytes = read(guest->news.fd, &news, sizeof(news));
	if (size_bytes < 0 && errno == EAGAIN)
		return false;
	take_news(guest, size_bytes == sizeof(news) ? news : (struct news){ 0 });
	return true;
}

static void on_news(struct watch *watch)
{
	read_news(container_of(watch, struct guest, news));
}

static void add_guest(struct guest *guest, struct pool_channel ours)
{
	struct pool *pool = guest->pool;

	guest->number = ++pool->stats.started;
	guest->start_ns = monotonic_ns();
	guest->orders_fd = ours.orders_fd;
	guest->news = (struct watch){ .fd = ours.news_fd, .events = POLLIN, .ready = on_news };
	guest->timer.ready = on_timer;
	loop_add(&pool->loop, &guest->timer);
	loop_add(&pool->loop, &guest->news);
	lines_open(&guest->console, ours.console_fd, &pool->console_log, pool->options->logs_json,
		   guest->number, &pool->loop);
	TAILQ_INSERT_HEAD(&pool->guests, guest, link);
	guest->origin->guest_count++;
	guest->origin->has_cache = true;
	pool->guest_count++;
	pool->in_phase[guest->phase]++;
	enter(guest, guest->origin == pool->origin ? GUEST_STARTING : GUEST_ON_TRIAL);
}

static void close_channel(struct pool_channel channel)
{
	close_if_open(channel.orders_fd);
	close_if_open(channel.news_fd);
	close_if_open(channel.console_fd);
}

/* Our ends must not block, whatever the worker does. Gives what it has opened, even on failure. */
static bool open_channel(struct pool_channel *ours, struct pool_channel *theirs, bool has_console)
{
	int pair[2] = { -1, -1 }, news[2] = { -1, -1 }, console[2] = { -1, -1 };
	bool open = !socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC | SOCK_NONBLOCK, 0, pair) &&
		    !shutdown(pair[0], SHUT_RD) && !pipe2(news, O_CLOEXEC | O_NONBLOCK);

	if (open && has_console)
		open = !pipe2(console, O_CLOEXEC) && !fcntl(console[0], F_SETFL, O_NONBLOCK);
	*ours = (struct pool_channel){ pair[0], news[0], console[0] };
	*theirs = (struct pool_channel){ pair[1], news[1], console[1] };
	return open;
}

pid_t pool_fork_guest(struct pool *pool, struct pool_origin *origin, struct pool_channel *channel)
{
	struct guest *guest = calloc(1, sizeof(*guest));
	struct pool_channel ours;
	pid_t pid = open_channel(&ours, channel, pool->options->console) && guest ? fork() : -1;
	struct error err;

	if (pid < 0) {
		error_set_errno(&err, "cannot start a guest's process");
		report_error(&err);
		if (origin == pool->origin)
			note_failure(pool);
		else
			fail_reload(pool, err.message);
	}
	if (pid)
		close_channel(*channel);
	if (pid > 0) {
		guest->pool = pool;
		guest->origin = origin;
		guest->pid = pid;
		add_guest(guest, ours);
		return pid;
	}
	close_channel(ours);
	free(guest);
	return pid;
}

/* If the guest has just died, the request waits for another. */
void pool_hand_over(struct pool *pool)
{
	struct pool_request *request = TAILQ_FIRST(&pool->queue);
	struct guest *guest = TAILQ_FIRST(&pool->guests);

	while (guest->phase != GUEST_READY)
		guest = TAILQ_NEXT(guest, link);
	lines_turn_to(&guest->console, request->id);
	if (socket_send(guest->orders_fd, &request->order, sizeof(request->order),
			&(int){ request->fd }) < 0) {
		lose(guest);
		return;
	}
	enter(guest, GUEST_BUSY);
	/* An answer that is streamed has no limit as a whole, so its owner keeps the time. */
	if (request->order.is_http)
		guest->timer.due_ns = 0;
	guest->request = request;
	request->guest = guest;
	request->guest_number = guest->number;
	request->taken_ns = guest->since_ns;
	timing_add(&pool->stats.waits, request->taken_ns - request->arrival_ns);
	pool_dequeue(pool, request);
}

const char *pool_find_cause(struct pool *pool, uint64_t request_number)
{
	struct guest *guest = TAILQ_FIRST(&pool->guests);

	while (guest && (!guest->request || guest->request->number != request_number))
		guest = TAILQ_NEXT(guest, link);
	if (guest)
		read_news(guest);
	for (size_t i = 0; request_number && i < MAX_CAUSES; i++) {
		if (pool->causes[i].request_number == request_number)
			return pool->causes[i].text;
	}
	return NULL;
}

void pool_dismiss_idle(struct pool *pool, const struct pool_origin *origin)
{
	for (struct guest *guest = TAILQ_FIRST(&pool->guests), *next; guest; guest = next) {
		next = TAILQ_NEXT(guest, link);
		if (guest->origin == origin && guest->phase != GUEST_BUSY &&
		    guest->phase != GUEST_FINISHING && guest->phase != GUEST_LEAVING)
			dismiss(guest);
	}
}

void pool_admit_approved(struct pool *pool)
{
	for (struct guest *guest = TAILQ_FIRST(&pool->guests), *next; guest; guest = next) {
		next = TAILQ_NEXT(guest, link);
		if (guest->phase == GUEST_APPROVED)
			enter(guest, GUEST_READY);
	}
}

static void free_guest(struct guest *guest)
{
	struct pool *pool = guest->pool;

	if (guest->request)
		end_request(guest, VERDICT_FAILED);
	TAILQ_REMOVE(&pool->guests, guest, link);
	guest->origin->guest_count--;
	pool->guest_count--;
	pool->in_phase[guest->phase]--;
	loop_remove(&guest->news);
	loop_remove(&guest->timer);
	lines_close(&guest->console);
	close(guest->orders_fd);
	close(guest->news.fd);
	free(guest);
}

/* A guest that has failed has said why, unless a signal ended it. */
void pool_bury(struct pool *pool, pid_t pid, int status)
{
	struct guest *guest = TAILQ_FIRST(&pool->guests);

	while (guest && guest->pid != pid)
		guest = TAILQ_NEXT(guest, link);
	if (!guest)
		return;
	if (WIFSIGNALED(status) && !guest->killed)
		report("the process of a guest was ended (%s)", strsignal(WTERMSIG(status)));
	/* It may have finished its request first. */
	while (read_news(guest))
		continue;
	if (guest->phase != GUEST_LEAVING)
		take_news(guest, (struct news){ 0 });
	lines_turn_to(&guest->console, "");
	free_guest(guest);
}

void pool_free_guests(struct pool *pool, bool kill_them)
{
	for (struct guest *guest = TAILQ_FIRST(&pool->guests), *next; guest; guest = next) {
		next = TAILQ_NEXT(guest, link);
		if (kill_them && !kill(guest->pid, SIGKILL))
			waitpid(guest->pid, NULL, 0);
		if (kill_them)
			lines_turn_to(&guest->console, "");
		free_guest(guest);
	}
}
