#include "vmm/pool/pool.h"

#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include "vmm/host/detach.h"
#include "vmm/host/signals.h"
#include "vmm/pool/internal.h"

/* Beside two for each guest, and one for each request. */
#define OTHER_DESCRIPTORS 128

static void on_accepted(struct ports *ports, int fd, uint16_t guest_port)
{
	struct error ignored; /* the client sees a reset */

	pool_enqueue(container_of(ports, struct pool, ports), fd, guest_port, &ignored);
}

static void on_signal(struct watch *watch)
{
	struct pool *pool = container_of(watch, struct pool, signals);
	struct signalfd_siginfo info;

	if (read(watch->fd, &info, sizeof(info)) != sizeof(info))
		return;
	if (info.ssi_signo == SIGCHLD) {
		pool_reap(pool);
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

/* Closes all that a guest's process must not have. */
static void let_go(struct pool *pool, bool kill_guests)
{
	ports_close(&pool->ports);
	pool_close_queue(pool);
	pool_free_guests(pool, kill_guests);
	qmp_server_destroy(pool->server);
	close_if_open(pool->signals.fd);
	close_if_open(pool->detach_fd);
	loop_free(&pool->loop);
}

/* It has a session of its own, so that a Ctrl-C reaches only the pool. */
static void start_guest(struct pool *pool)
{
	pid_t parent = getpid();
	struct pool_channel channel;

	if (pool_fork_guest(pool, &channel))
		return;
	if (prctl(PR_SET_PDEATHSIG, SIGKILL) || getppid() != parent || setsid() < 0)
		_exit(EXIT_FAILURE);
	let_go(pool, false);
	exit(pool_worker_run(pool->options, &pool->origin, channel));
}

/* Those that are on their way count. After failures, they are started one at a time. */
static bool wants_guest(const struct pool *pool)
{
	const unsigned int *in_phase = pool->in_phase;
	unsigned int spare =
		in_phase[GUEST_STARTING] + in_phase[GUEST_READY] + in_phase[GUEST_REWINDING];
	bool doubtful = !pool->has_worked || pool->failures > 1;

	if (pool->failed || pool->back_off.due_ns || (doubtful && in_phase[GUEST_STARTING]))
		return false;
	return pool->guest_count < pool->options->max &&
	       spare < pool->queued + (pool->stopping ? 0 : pool->options->size);
}

static void announce_readiness(struct pool *pool)
{
	int log_fd = open(pool->options->console, O_WRONLY | O_APPEND | O_CLOEXEC | O_NOCTTY);

	pool->told_to_stop |= !detach_finish(pool->detach_fd, log_fd);
	pool->detach_fd = -1;
	close_if_open(log_fd);
}

static void update(struct pool *pool)
{
	const struct pool_options *options = pool->options;

	if (pool->detach_fd >= 0 &&
	    pool->in_phase[GUEST_READY] + pool->in_phase[GUEST_BUSY] >= options->size)
		announce_readiness(pool);
	/* To a client, a connection that is waiting in the kernel is under way too. */
	if (pool->told_to_stop && !pool->stopping) {
		ports_accept_waiting(&pool->ports, options->max + options->queue);
		ports_close(&pool->ports);
		pool->stopping = true;
	}
	while (pool->queued && pool->in_phase[GUEST_READY])
		pool_hand_over(pool);
	if (pool->stopping && !pool->queued)
		pool_dismiss_idle(pool);
	while (wants_guest(pool))
		start_guest(pool);
}

static int make_room_for_descriptors(const struct pool_options *options, struct error *err)
{
	unsigned int wanted = 3 * options->max + options->queue + OTHER_DESCRIPTORS;
	struct rlimit limit;

	if (getrlimit(RLIMIT_NOFILE, &limit) || limit.rlim_cur >= wanted)
		return 0;
	limit.rlim_cur = wanted;
	if (setrlimit(RLIMIT_NOFILE, &limit))
		return fail(
			err, EMFILE,
			"the pool needs %u open files; raise ulimit -n, or lower --max or --queue",
			wanted);
	return 0;
}

/* The sockets come first, so that a mistake shows at once, and clients can wait for the rest. */
static int set_up(struct pool *pool, struct error *err)
{
	const struct pool_options *options = pool->options;

	if (make_room_for_descriptors(options, err))
		return -1;
	if (options->detach) {
		pool->detach_fd = detach_begin(err);
		if (pool->detach_fd < 0)
			return -1;
	}
	if (ports_open(&pool->ports, &options->publish, &pool->loop, err) ||
	    pool_open_monitor(pool, err) || pool_origin_open(&pool->origin, options, err))
		return -1;
	signal(SIGCHLD, SIG_DFL); /* ignored, it would hide how a guest ended */
	pool->signals.fd = signals_watch(SIGCHLD, err);
	if (pool->signals.fd < 0)
		return -1;
	loop_add(&pool->loop, &pool->signals);
	loop_add(&pool->loop, &pool->back_off);
	ports_set_accepting(&pool->ports, true);
	return 0;
}

static int serve(struct pool *pool, struct error *err)
{
	for (;;) {
		update(pool);
		if (pool->failed || (pool->stopping && !pool->queued && !pool->guest_count))
			return 0;
		if (loop_run_once(&pool->loop, err))
			return -1;
	}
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
	};
	struct error err;

	if (pool_open_queue(&pool, &err) || set_up(&pool, &err) || serve(&pool, &err)) {
		report_error(&err);
		pool.failed = true;
	}
	listener_unlink(&pool.listener);
	let_go(&pool, true);
	pool_origin_close(&pool.origin);
	return pool.failed ? EXIT_FAILURE : EXIT_SUCCESS;
}
