#include "vmm/pool/worker.h"

#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

#include "vmm/devices/virtio/vsock.h"
#include "vmm/host/detach.h"
#include "vmm/machine/prefault.h"
#include "vmm/pool/channel.h"

/* It learns from its first request, its second, its fourth and so on, and then from one in these.
 */
#define MAX_LESSON_INTERVAL 256

struct worker {
	struct session session;
	const struct pool_options *options;
	struct pool_origin *origin;
	struct watch channel, settle_timer;
	enum {
		WORKER_WAKING,
		WORKER_READY,
		WORKER_SERVING,
	} phase;
	uint64_t served;
};

static void tell(struct worker *worker, enum news news)
{
	if (send(worker->channel.fd, &(uint8_t){ news }, 1, MSG_NOSIGNAL) != 1)
		machine_end(worker->session.machine, ENDING_QUIT, NULL);
}

static void on_settled(struct watch *watch)
{
	machine_hold(container_of(watch, struct worker, settle_timer)->session.machine, HOLD_USER);
}

static void on_order(struct watch *watch)
{
	struct worker *worker = container_of(watch, struct worker, channel);
	struct machine *machine = worker->session.machine;
	struct order order;
	struct error err;
	int fd = -1;

	if (socket_receive(watch->fd, &order, sizeof(order), &fd) != sizeof(order) || fd < 0) {
		machine_end(machine, ENDING_QUIT, NULL);
		return;
	}
	worker->phase = WORKER_SERVING;
	worker->settle_timer.due_ns = 0;
	if (order.guest_port ? service_connect(&worker->session, fd, order.guest_port, &err) :
			       vsock_attach(machine, fd, false, &err))
		machine_end(machine, ENDING_FAILURE, &err);
	machine_release(machine, HOLD_USER);
}

/* Even a guest that is about to end is rewound, since that is how its written pages are found. */
static int finish_request(struct worker *worker, struct error *err)
{
	struct session *session = &worker->session;
	uint64_t served = ++worker->served;
	struct rewind_result result;

	machine_hold(session->machine, HOLD_USER);
	tell(worker, NEWS_DONE);
	worker->phase = WORKER_WAKING;
	if (session_rewind(session, &result, err))
		return -1;
	if ((powerof2(served) || !(served % MAX_LESSON_INTERVAL)) &&
	    lessons_learn(&worker->origin->lessons, &session->ram, err))
		return -1;
	if (worker->options->fresh)
		machine_end(session->machine, ENDING_QUIT, NULL);
	machine_release(session->machine, HOLD_USER);
	return 0;
}

static void on_change(struct session *session)
{
	struct worker *worker = container_of(session, struct worker, session);
	struct error err;

	if (session->machine->ending)
		return;
	if (worker->phase == WORKER_WAKING && service_is_ready(session)) {
		if (worker->options->guest.detach && !worker->served)
			detach_messages(session->console.fd);
		worker->phase = WORKER_READY;
		worker->settle_timer.due_ns = monotonic_ns() + SETTLE_NS;
		tell(worker, NEWS_READY);
	} else if (worker->phase == WORKER_SERVING && !vsock_count_clients(session->machine) &&
		   finish_request(worker, &err)) {
		machine_end(session->machine, ENDING_FAILURE, &err);
	}
}

static int load_with_lessons(struct ram *ram, struct snapshot *snapshot,
			     const struct strategy *strategy, struct error *err)
{
	const struct worker *worker = container_of(ram, struct worker, session.ram);

	if (snapshot_read_hot_set(snapshot, &ram->hot, err) ||
	    lessons_apply(&worker->origin->lessons, &ram->hot, err))
		return -1;
	return ram_load(ram, &snapshot->pages, strategy, err);
}

static int restore(struct worker *worker, struct error *err)
{
	const struct pool_options *options = worker->options;
	struct strategy strategy = { .kind = options->private ? MEMORY_PRIVATE : MEMORY_SHARED };
	struct snapshot *snapshot = pool_origin_take(worker->origin, options, err);
	int result =
		snapshot ? session_restore_from(&worker->session, snapshot, strategy, err) : -1;

	snapshot_close(snapshot);
	return result;
}

static int set_up(struct worker *worker, struct error *err)
{
	struct session_options options = worker->options->guest;
	struct session *session = &worker->session;

	options.agent_need = options.publish.count ? AGENT_WITH_TUNNELS : AGENT_REQUIRED;
	options.publish.count = 0;
	options.control = NULL;
	options.detach = false;
	options.console = options.console ?: "/dev/null";
	options.rewinds = true;
	options.tracking = worker->options->private ? TRACKING_UFFD : TRACKING_OFF;
	if (session_open(session, &options, err))
		return -1;
	session->input_fd = -1;
	session->load_ram = load_with_lessons;
	session->on_change = on_change;
	loop_add(&session->loop, &worker->channel);
	loop_add(&session->loop, &worker->settle_timer);
	if (restore(worker, err) || session_prepare_rewind(session, err))
		return -1;
	prefault_host(&session->ram);
	return 0;
}

int pool_worker_run(const struct pool_options *options, struct pool_origin *origin, int channel_fd)
{
	struct worker worker = {
		.options = options,
		.origin = origin,
		.channel = { .fd = channel_fd, .events = POLLIN, .ready = on_order },
		.settle_timer.ready = on_settled,
	};
	struct error err;
	int status = set_up(&worker, &err) ? report_error(&err) : session_run(&worker.session);

	session_close(&worker.session);
	return status;
}
