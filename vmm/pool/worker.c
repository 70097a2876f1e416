/*
 * A guest that is in use keeps all the pages that its requests write, up to --keep. One that has
 * been idle for a while gives most of them up. The next request gets those back in bulk before the
 * guest runs, which costs a fraction of what a fault for each would.
 */
#include "vmm/pool/worker.h"

#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "vmm/devices/virtio/vsock.h"
#include "vmm/host/detach.h"
#include "vmm/machine/prefault.h"

#define IDLE_NS		(5 * NS_PER_S)
#define IDLE_KEEP_BYTES (12 * MIB)

/* It learns from its first request, its second, its fourth and so on, and then from one in these.
 */
#define MAX_LESSON_INTERVAL 256

struct worker {
	struct session session;
	const struct pool_options *options;
	struct pool_origin *origin;
	int news_fd;
	struct watch orders, settle_timer, idle_timer;
	struct hot_set given_up; /* is empty unless the guest is idle */
	enum {
		WORKER_WAKING,
		WORKER_READY,
		WORKER_SERVING,
	} phase;
	bool settling; /* since it last woke, its timer has been started */
	uint64_t served;
	uint64_t counted_faults; /* those before the next request */
};

static void tell(struct worker *worker, const struct news *news)
{
	if (write(worker->news_fd, news, sizeof(*news)) != sizeof(*news))
		machine_end(worker->session.machine, ENDING_QUIT, NULL);
}

/* What a guest touches as it wakes is not a request's doing, and to count is off its path too. */
static void count_faults(struct worker *worker)
{
	struct paging paging;
	struct error err;

	if (paging_read(worker->session.machine, &paging, &err))
		machine_end(worker->session.machine, ENDING_FAILURE, &err);
	worker->counted_faults = paging.faults;
}

static void on_settled(struct watch *watch)
{
	struct worker *worker = container_of(watch, struct worker, settle_timer);

	if (worker->phase != WORKER_READY || !service_is_ready(&worker->session))
		return;
	machine_hold(worker->session.machine, HOLD_USER);
	count_faults(worker);
}

/* A guest that has yet to be rewound has the written pages of its hot set instead of kept ones. */
static int list_own_pages(const struct worker *worker, struct hot_set *own, struct error *err)
{
	const struct ram *ram = &worker->session.ram;
	struct page_set pages;
	int result;

	if (page_set_init(&pages, ram->memory.size_bytes / PAGE_BYTES, err))
		return -1;
	for (uint64_t window = 0; window < pages.window_count; window++) {
		page_set_add(&pages, window, page_set_get(rewinder_kept(ram->rewinder), window));
		if (lazy_memory_owns_block(&ram->memory, window))
			page_set_add(&pages, window, WHOLE_WINDOW);
	}
	for (size_t i = 0; !worker->served && i < ram->hot.batch_count; i++)
		page_set_add(&pages, ram->hot.batches[i].window, ram->hot.batches[i].written);
	result = hot_set_of_pages(own, &pages, &pages, ram->memory.size_bytes / PAGE_BYTES, err);
	page_set_free(&pages);
	return result;
}

static int give_up_pages(struct worker *worker, struct error *err)
{
	struct ram *ram = &worker->session.ram;
	struct hot_set *given_up = &worker->given_up;
	struct rewind_result result;

	if (list_own_pages(worker, given_up, err))
		return -1;
	if (hot_set_page_count(given_up) * PAGE_BYTES <= IDLE_KEEP_BYTES) {
		hot_set_free(given_up);
		return 0;
	}
	rewinder_set_limit(ram->rewinder, MIN(IDLE_KEEP_BYTES, worker->options->guest.keep_bytes));
	if (session_rewind(&worker->session, &result, err))
		return -1;
	rewinder_set_limit(ram->rewinder, worker->options->guest.keep_bytes);
	for (size_t i = 0; i < given_up->batch_count; i++) {
		struct hot_batch *batch = &given_up->batches[i];

		batch->written &= ~page_set_get(rewinder_kept(ram->rewinder), batch->window);
		batch->touched = batch->written;
	}
	worker->settling = false;
	machine_release(worker->session.machine, HOLD_USER);
	return 0;
}

static void on_idle(struct watch *watch)
{
	struct worker *worker = container_of(watch, struct worker, idle_timer);
	struct error err;

	/* Without nested paging, a guest must not run after a rewind. */
	if (worker->options->fresh && kvm_has_shadow_paging())
		return;
	if (worker->phase == WORKER_READY && give_up_pages(worker, &err))
		machine_end(worker->session.machine, ENDING_FAILURE, &err);
}

static void take_back_pages(struct worker *worker)
{
	struct machine *machine = worker->session.machine;
	struct error err;

	machine_hold(machine, HOLD_USER);
	machine_wait_parked(machine);
	if (prefault_for_writing(&machine->vcpus[0], &worker->given_up, &err))
		machine_end(machine, ENDING_FAILURE, &err);
	hot_set_free(&worker->given_up);
}

static void on_order(struct watch *watch)
{
	struct worker *worker = container_of(watch, struct worker, orders);
	struct machine *machine = worker->session.machine;
	struct order order;
	struct error err;
	int fd = -1;

	if (socket_receive(watch->fd, &order, sizeof(order), &fd) != sizeof(order) || fd < 0) {
		machine_end(machine, ENDING_QUIT, NULL);
		return;
	}
	worker->phase = WORKER_SERVING;
	worker->settle_timer.due_ns = worker->idle_timer.due_ns = 0;
	if (worker->given_up.batches)
		take_back_pages(worker);
	if (order.guest_port ? service_connect(&worker->session, fd, order.guest_port, &err) :
			       vsock_attach(machine, fd, VSOCK_REQUEST, &err))
		machine_end(machine, ENDING_FAILURE, &err);
	machine_release(machine, HOLD_USER);
}

/* The last that the agent sends for a command is its exit status. */
static enum outcome judge(struct vsock_ending ending)
{
	const struct agent_header exit = { AGENT_EXIT, 1 };
	const uint8_t *last = ending.tail + sizeof(ending.tail) - sizeof(exit) - exit.size_bytes;

	if (ending.port == AGENT_PORT ? !memcmp(last, &exit, sizeof(exit)) :
					ending.port != AGENT_TUNNEL_PORT || ending.is_in_order)
		return OUTCOME_SERVED;
	return ending.is_abandoned ? OUTCOME_ABANDONED : OUTCOME_CUT;
}

/* Even a guest that is about to end is rewound, since that is how its written pages are found. */
static int finish_request(struct worker *worker, struct error *err)
{
	struct session *session = &worker->session;
	uint64_t served = ++worker->served;
	struct news news = { .kind = NEWS_DONE,
			     .outcome = judge(vsock_last_ending(session->machine)) };
	struct rewind_result result;

	machine_hold(session->machine, HOLD_USER);
	if (paging_read(session->machine, &news.request, err))
		return -1;
	news.request.faults -= worker->counted_faults;
	tell(worker, &news);
	worker->phase = WORKER_WAKING;
	worker->settling = false;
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

static void on_awake(struct worker *worker)
{
	const struct agent *agent = &worker->session.agent_task.agent;

	/* Each request is a new connection to the agent, so it needs no other to hear of the wait.
	 */
	worker->session.machine->clocks.keeper_looks =
		agent->features & AGENT_HAS_HOOKS && agent->reads_host_clock;
	worker->settling = true;
	worker->settle_timer.due_ns = monotonic_ns() + SETTLE_NS;
	count_faults(worker);
	if (worker->phase == WORKER_READY)
		return;
	if (worker->options->guest.detach && !worker->served)
		detach_messages(worker->session.console.fd);
	worker->phase = WORKER_READY;
	worker->idle_timer.due_ns = monotonic_ns() + IDLE_NS;
	tell(worker, &(struct news){ .kind = NEWS_READY });
}

static void on_change(struct session *session)
{
	struct worker *worker = container_of(session, struct worker, session);
	struct error err;

	if (session->machine->ending)
		return;
	if (worker->phase == WORKER_SERVING) {
		if (!vsock_count_clients(session->machine) && finish_request(worker, &err))
			machine_end(session->machine, ENDING_FAILURE, &err);
	} else if (!worker->settling && service_is_ready(session)) {
		on_awake(worker);
	}
}

/* This comes before the client's connection closes, so the pool knows why when it is asked. */
static void on_end(struct session *session)
{
	struct worker *worker = container_of(session, struct worker, session);
	const struct machine *machine = session->machine;
	struct news news = { .kind = NEWS_ENDED };

	if (worker->phase != WORKER_SERVING || machine->ending != ENDING_FAILURE)
		return;
	snprintf(news.cause, sizeof(news.cause), "%.511s", machine->failure.message);
	tell(worker, &news);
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
	struct strategy strategy = { .kind = options->private ? MEMORY_PRIVATE : MEMORY_SHARED,
				     .rewinds = true };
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
	options.ends_after_rewind = worker->options->fresh;
	options.devices = worker->origin->devices;
	options.devices.ends_on_loss = true;
	options.tracking = TRACKING_OFF;
	if (session_open(session, &options, err))
		return -1;
	session->input_fd = -1;
	session->ram.keeps_free_pages = true;
	session->load_ram = load_with_lessons;
	session->on_change = on_change;
	session->on_end = on_end;
	loop_add(&session->loop, &worker->idle_timer);
	loop_add(&session->loop, &worker->orders);
	loop_add(&session->loop, &worker->settle_timer);
	if (restore(worker, err) || session_prepare_rewind(session, err))
		return -1;
	prefault_host(&session->ram);
	return 0;
}

int pool_worker_run(const struct pool_options *options, struct pool_origin *origin,
		    struct pool_channel channel)
{
	struct worker worker = {
		.options = options,
		.origin = origin,
		.news_fd = channel.news_fd,
		.idle_timer.ready = on_idle,
		.orders = { .fd = channel.orders_fd, .events = POLLIN, .ready = on_order },
		.settle_timer.ready = on_settled,
	};
	struct error err;
	int status = set_up(&worker, &err) ? report_error(&err) : session_run(&worker.session);

	hot_set_free(&worker.given_up);
	session_close(&worker.session);
	return status;
}
