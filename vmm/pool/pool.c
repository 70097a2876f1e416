#include "vmm/pool/pool.h"

#include <fcntl.h>
#include <malloc.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <unistd.h>

#include "vmm/host/detach.h"
#include "vmm/host/signals.h"
#include "vmm/host/systemd.h"
#include "vmm/pool/web/front.h"

/* Beside those of guests, requests and connections. */
#define OTHER_DESCRIPTORS 128

static void on_accepted(struct ports *ports, int fd, const struct port_spec *spec)
{
	struct pool *pool = container_of(ports, struct pool, ports);
	struct error ignored; /* the client sees a reset */

	if (spec->kind == PORT_PUBLISH)
		pool_enqueue(pool, fd, spec->guest_port, &ignored);
	else
		front_accept(pool->front, fd, spec->guest_port);
}

static void forget_helper(struct pool *pool)
{
	sparse_free(pool->helper.result, sizeof(*pool->helper.result));
	pool->helper = (struct helper){ 0 };
}

static void on_helper_ended(struct pool *pool)
{
	const struct helper_result *result = pool->helper.result;

	if (pool->reload.request && pool->reload.phase == RELOAD_EXAMINING)
		pool_take_examination(pool, result);
	else if (!result->is_done && result->err.code != ECANCELED)
		report("the guests will be slower, because %s", result->err.message);
	forget_helper(pool);
}

static void reap(struct pool *pool)
{
	int status;

	for (pid_t pid; (pid = waitpid(-1, &status, WNOHANG)) > 0;) {
		if (pid == pool->helper.pid)
			on_helper_ended(pool);
		else
			pool_bury(pool, pid, status);
	}
}

static void on_signal(struct watch *watch)
{
	struct pool *pool = container_of(watch, struct pool, signals);
	struct signalfd_siginfo info;

	if (read(watch->fd, &info, sizeof(info)) != sizeof(info))
		return;
	if (info.ssi_signo == SIGCHLD) {
		reap(pool);
	} else if (info.ssi_signo == SIGHUP) {
		log_reopen(&pool->console_log);
		log_reopen(&pool->own_access_log);
	} else if (pool->stopping && info.ssi_signo == SIGINT) {
		report("interrupted again, so the requests under way are cut short");
		pool->failed = true;
	} else {
		pool->told_to_stop = true;
	}
}

/* The loop has woken, which is all that it takes. */
static void on_backed_off(struct watch *watch)
{
}

/* Closes all that a process of ours must not have. */
static void let_go(struct pool *pool, const struct pool_origin *kept)
{
	ports_close(&pool->ports);
	pool_close_queue(pool);
	pool_free_guests(pool, false);
	front_destroy(pool->front);
	qmp_server_destroy(pool->server);
	lines_close(&pool->messages);
	log_close(&pool->console_log);
	log_close(&pool->own_access_log);
	for (struct pool_origin *origin; (origin = LIST_FIRST(&pool->origins));) {
		LIST_REMOVE(origin, link);
		if (origin != kept)
			pool_origin_free(origin);
	}
	close_if_open(pool->signals.fd);
	close_if_open(pool->detach_fd);
	loop_free(&pool->loop);
}

/* It has a session of its own, so that a Ctrl-C reaches only the pool. So does `pkill -HUP`. */
static void become_child(struct pool *pool, pid_t parent, const struct pool_origin *origin)
{
	sigset_t hang_up;

	if (prctl(PR_SET_PDEATHSIG, SIGKILL) || getppid() != parent || setsid() < 0)
		_exit(EXIT_FAILURE);
	signal(SIGHUP, SIG_IGN);
	sigemptyset(&hang_up);
	sigaddset(&hang_up, SIGHUP);
	sigprocmask(SIG_UNBLOCK, &hang_up, NULL);
	let_go(pool, origin);
	if (pool->options->name)
		close(pool->options->name->lock_fd);
}

static void start_guest(struct pool *pool, struct pool_origin *origin)
{
	enum worker_role role = origin == pool->origin		      ? WORKER_SERVES :
				pool->reload.phase == RELOAD_SCOUTING ? WORKER_SCOUTS :
									WORKER_IS_ON_TRIAL;
	pid_t parent = getpid();
	struct pool_channel channel;

	if (pool_fork_guest(pool, origin, &channel))
		return;
	become_child(pool, parent, origin);
	forget_helper(pool);
	exit(pool_worker_run(origin, channel, role));
}

static _Noreturn void help(struct pool_origin *origin, struct helper_result *result)
{
	bool is_known = origin->facts.cache_count;
	int failed = is_known ? 0 : pool_origin_examine(origin, &result->err);

	result->facts = origin->facts;
	result->is_done = !failed && !pool_origin_fill_cache(origin, &result->err);
	_exit(EXIT_SUCCESS);
}

static void start_helper(struct pool *pool, struct pool_origin *origin)
{
	struct helper_result failure = { 0 };
	struct helper_result *result = shared_allocate(sizeof(*result), &failure.err);
	pid_t parent = getpid(), pid = -1;

	if (result) {
		error_set(&result->err, ECANCELED, "the process that read the snapshot was ended");
		pid = fork();
	}
	if (!pid) {
		become_child(pool, parent, origin);
		help(origin, result);
	}
	pool->helper = (struct helper){ MAX(pid, 0), result };
	if (pid > 0)
		return;
	error_set_errno(&failure.err, "cannot start a process to read the snapshot");
	if (origin == pool->reload.origin)
		pool_take_examination(pool, &failure);
	forget_helper(pool);
}

static bool is_in_use(const struct pool *pool)
{
	unsigned int resting = pool->in_phase[GUEST_READY] + pool->in_phase[GUEST_LEAVING];

	return pool->queued || pool->guest_count > resting || pool->reload.request;
}

static void on_idle(struct watch *watch)
{
	struct pool *pool = container_of(watch, struct pool, idle_timer);

	if (is_in_use(pool))
		return;
	pool->wakefulness = POOL_ASLEEP;
	pool_dismiss_idle(pool, pool->origin);
}

static void update_wakefulness(struct pool *pool)
{
	uint64_t answers = pool->stats.durations.count, idle_ns = pool->options->idle_ns;

	if (pool->wakefulness == POOL_ASLEEP && pool->queued) {
		pool->wakefulness = POOL_WAKING;
		pool->answers_at_waking = answers;
	} else if (pool->wakefulness == POOL_WAKING &&
		   (answers > pool->answers_at_waking || !is_in_use(pool))) {
		pool->wakefulness = POOL_AWAKE;
		if (!pool->options->private && !pool->helper.pid && !pool->reload.request)
			start_helper(pool, pool->origin);
	}
	if (pool->wakefulness == POOL_ASLEEP || is_in_use(pool))
		pool->idle_timer.due_ns = 0;
	else if (idle_ns && !pool->idle_timer.due_ns)
		pool->idle_timer.due_ns = monotonic_ns() + idle_ns;
}

/* A reload does not wait for a cache that it is about to replace. */
static void update_helper(struct pool *pool)
{
	struct reload *reload = &pool->reload;
	bool is_examining = reload->request && reload->phase == RELOAD_EXAMINING;
	bool is_asked = reload->request && reload->phase == RELOAD_ASKED;

	if (pool->helper.pid && !is_examining && (is_asked || pool->wakefulness == POOL_ASLEEP)) {
		kill(pool->helper.pid, SIGKILL);
	} else if (is_asked) {
		reload->phase = RELOAD_EXAMINING;
		start_helper(pool, reload->origin);
	}
}

/* A cache can only go when the processes that had it open have. */
static void release_origins(struct pool *pool)
{
	for (struct pool_origin *origin = LIST_FIRST(&pool->origins), *next; origin;
	     origin = next) {
		bool is_current = origin == pool->origin;

		next = LIST_NEXT(origin, link);
		if (origin->guest_count || pool->helper.pid || origin == pool->reload.origin ||
		    (is_current && (pool->wakefulness != POOL_ASLEEP || !origin->has_cache)))
			continue;
		if (origin->has_cache)
			pool_origin_drop_cache(origin);
		origin->has_cache = false;
		if (!is_current) {
			LIST_REMOVE(origin, link);
			pool_origin_free(origin);
		}
		malloc_trim(0);
	}
}

/* Those that are on their way count. After failures, they are started one at a time. */
static bool wants_guest(const struct pool *pool)
{
	const unsigned int *in_phase = pool->in_phase;
	unsigned int spare =
		in_phase[GUEST_STARTING] + in_phase[GUEST_READY] + in_phase[GUEST_REWINDING];
	unsigned int extra = in_phase[GUEST_ON_TRIAL] + in_phase[GUEST_APPROVED];
	bool doubtful = !pool->has_worked || pool->failures > 1;
	/* One that started before the cache was filled again would have to do without it. */
	bool keeps_ready = !pool->stopping && pool->wakefulness == POOL_AWAKE &&
			   (!pool->helper.pid || pool->reload.request);

	if (pool->failed || pool->back_off.due_ns || (doubtful && in_phase[GUEST_STARTING]))
		return false;
	if (pool->guest_count - extra >= pool->options->max)
		return false;
	return spare < pool->queued || (keeps_ready && spare + in_phase[GUEST_FINISHING] <
							       pool->queued + pool->options->size);
}

/* They go through a pipe, so that they are lines of the log like any others. */
static int open_messages(struct pool *pool)
{
	int ends[2];

	if (!pool->options->console || pipe2(ends, O_CLOEXEC | O_NONBLOCK))
		return open("/dev/null", O_WRONLY | O_CLOEXEC);
	lines_open(&pool->messages, ends[0], &pool->console_log, pool->options->logs_json, 0,
		   &pool->loop);
	return ends[1];
}

static void announce_readiness(struct pool *pool)
{
	int log_fd;

	pool->has_announced = true;
	systemd_notify("READY=1");
	if (pool->detach_fd < 0)
		return;
	log_fd = open_messages(pool);
	pool->told_to_stop |= !detach_finish(pool->detach_fd, log_fd);
	pool->detach_fd = -1;
	close_if_open(log_fd);
}

/* To a client, a connection that is waiting in the kernel is under way too. */
static void begin_to_stop(struct pool *pool)
{
	systemd_notify("STOPPING=1");
	ports_accept_waiting(&pool->ports, pool->options->max + pool->options->queue);
	ports_close(&pool->ports);
	pool->stopping = true;
	front_stop(pool->front);
}

static void update(struct pool *pool)
{
	const unsigned int *in_phase = pool->in_phase;

	if (!pool->has_announced && in_phase[GUEST_READY] + in_phase[GUEST_BUSY] +
						    in_phase[GUEST_FINISHING] +
						    in_phase[GUEST_REWINDING] >=
					    pool->options->size)
		announce_readiness(pool);
	if (pool->told_to_stop && !pool->stopping)
		begin_to_stop(pool);
	update_helper(pool);
	while (pool_reload_wants_guest(pool))
		start_guest(pool, pool->reload.origin);
	pool_update_reload(pool);
	while (pool->queued && in_phase[GUEST_READY])
		pool_hand_over(pool);
	if (pool->stopping && !pool->queued && !front_count_connections(pool->front))
		pool_dismiss_idle(pool, pool->origin);
	update_wakefulness(pool);
	while (wants_guest(pool))
		start_guest(pool, pool->origin);
	release_origins(pool);
}

/* Gives how many connections the front can have besides, which is at least one for each request. */
static int make_room_for_descriptors(const struct pool_options *options, bool has_front,
				     unsigned int *connection_limit, struct error *err)
{
	unsigned int requests = options->max + options->queue,
		     guests = options->max + options->size;
	unsigned int own = 3 * guests + (1 + has_front) * requests + OTHER_DESCRIPTORS;
	unsigned int least = own + (has_front ? requests + 1 : 0);
	struct rlimit limit = { 0 };

	getrlimit(RLIMIT_NOFILE, &limit);
	limit.rlim_cur = MAX(limit.rlim_cur, least);
	if (has_front)
		limit.rlim_cur = MAX(limit.rlim_cur, MIN(limit.rlim_max, least + MAX_CONNECTIONS));
	if (setrlimit(RLIMIT_NOFILE, &limit))
		return fail(
			err, EMFILE,
			"the pool needs %u open files; raise ulimit -n, or lower --max or --queue",
			least);
	*connection_limit = MIN(limit.rlim_cur - own, MAX(MAX_CONNECTIONS, requests + 1));
	return 0;
}

static int open_logs(struct pool *pool, struct error *err)
{
	const char *console = pool->options->console, *access = pool->options->access_log;

	if (console && log_open(&pool->console_log, console, &pool->loop, err))
		return -1;
	pool->console_log.is_bounded = pool->options->name && console == pool->options->name->log;
	if (!access)
		return 0;
	if (console && !strcmp(console, access)) {
		pool->access_log = &pool->console_log;
		return 0;
	}
	pool->access_log = &pool->own_access_log;
	return log_open(pool->access_log, access, &pool->loop, err);
}

static int open_origin(struct pool *pool, struct error *err)
{
	pool->origin = pool_origin_create(pool->options->snapshot, pool->options->guest.chain.pin,
					  pool->options, err);
	if (!pool->origin)
		return -1;
	LIST_INSERT_HEAD(&pool->origins, pool->origin, link);
	if (pool_origin_examine(pool->origin, err))
		return -1;
	if (pool->wakefulness == POOL_AWAKE && pool_origin_fill_cache(pool->origin, err))
		return -1;
	return pool_origin_settle(pool->origin, err);
}

static int claim_name(const struct pool_options *options, struct error *err)
{
	if (!options->name)
		return 0;
	return name_claim(options->name, "", options->control, options->console, err);
}

static int open_sockets(struct pool *pool, struct error *err)
{
	struct port_list ports = pool->options->ports;
	bool has_front = port_list_has(&ports, PORT_HTTP) || port_list_has(&ports, PORT_METRICS);
	unsigned int connection_limit;

	if (make_room_for_descriptors(pool->options, has_front, &connection_limit, err))
		return -1;
	if (systemd_take_sockets(&ports, err))
		return -1;
	if (pool->options->detach) {
		pool->detach_fd = detach_begin(err);
		if (pool->detach_fd < 0)
			return -1;
	}
	if (claim_name(pool->options, err))
		return -1;
	if (ports_open(&pool->ports, &ports, &pool->loop, err))
		return -1;
	pool->front = has_front ? front_create(pool, connection_limit, err) : NULL;
	if (has_front && !pool->front)
		return -1;
	return pool_open_monitor(pool, err);
}

/* The sockets come first, so that a mistake shows at once, and clients can wait for the rest. */
static int set_up(struct pool *pool, struct error *err)
{
	signal(SIGHUP, SIG_IGN);
	if (open_sockets(pool, err) || open_logs(pool, err) || open_origin(pool, err))
		return -1;
	/* Ignored, the first would hide how a guest ended, and the second would not be watched. */
	signal(SIGCHLD, SIG_DFL);
	signal(SIGHUP, SIG_DFL);
	pool->signals.fd = signals_watch(SIGCHLD, err);
	if (pool->signals.fd < 0)
		return -1;
	loop_add(&pool->loop, &pool->signals);
	loop_add(&pool->loop, &pool->back_off);
	loop_add(&pool->loop, &pool->idle_timer);
	ports_set_accepting(&pool->ports, true);
	return 0;
}

static int serve(struct pool *pool, struct error *err)
{
	for (;;) {
		update(pool);
		if (pool->failed || (pool->stopping && !pool->queued && !pool->guest_count &&
				     !front_count_connections(pool->front)))
			return 0;
		if (loop_run_once(&pool->loop, err))
			return -1;
	}
}

/* A client that is waiting still gets an answer, if its socket has room for one. */
static void tear_down(struct pool *pool)
{
	struct log *logs[] = { &pool->own_access_log, &pool->console_log };
	struct error err;

	listener_unlink(&pool->listener);
	pool_update_reload(pool);
	if (pool->helper.pid && !kill(pool->helper.pid, SIGKILL))
		waitpid(pool->helper.pid, NULL, 0);
	forget_helper(pool);
	pool_close_queue(pool);
	pool_free_guests(pool, true);
	front_advance_woken(pool->front);
	for (size_t i = 0; i < ARRAY_SIZE(logs); i++) {
		lines_turn_to(&pool->messages, "");
		if (log_finish(logs[i], &err))
			pool->failed = report_error(&err);
	}
	let_go(pool, NULL);
	if (pool->options->name)
		name_release(pool->options->name);
}

int pool_run(const struct pool_options *options)
{
	struct pool pool = {
		.options = options,
		.ports.accepted = on_accepted,
		.signals = { .fd = -1, .events = POLLIN, .ready = on_signal },
		.detach_fd = -1,
		.guests = TAILQ_HEAD_INITIALIZER(pool.guests),
		.back_off.ready = on_backed_off,
		.wakefulness = options->size ? POOL_AWAKE : POOL_ASLEEP,
		.idle_timer.ready = on_idle,
	};
	struct error err;

	if (pool_open_queue(&pool, &err) || set_up(&pool, &err) || serve(&pool, &err)) {
		report_error(&err);
		pool.failed = true;
	}
	tear_down(&pool);
	return pool.failed ? EXIT_FAILURE : EXIT_SUCCESS;
}
