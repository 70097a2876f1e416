/*
 * A guest that is in use keeps all the pages that its requests write, up to --keep. One that has
 * been idle for a while gives most of them up. The next request gets those back in bulk before the
 * guest runs, which costs a fraction of what a fault for each would.
 */
#include "vmm/pool/worker.h"

#include <paths.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "vmm/core/standby.h"
#include "vmm/devices/virtio/vsock.h"
#include "vmm/host/detach.h"
#include "vmm/host/report.h"
#include "vmm/host/socket.h"
#include "vmm/machine/prefault.h"
#include "vmm/pool/confinement.h"

/* To keep so little at all times would make a request ten times as slow, at an exit a page. */
#define IDLE_NS		(5 * NS_PER_S)
#define IDLE_KEEP_BYTES (12 * MIB)

/* It learns from its first request, its second, its fourth and so on, then from one in these. */
#define MAX_LESSON_INTERVAL 256

/* A program that is still at work when its time to linger is up gets this much longer at most. */
#define MAX_OVERTIME_NS (2 * NS_PER_S)
#define LOOK_AGAIN_NS	(10 * NS_PER_MS)

struct worker {
	struct vm vm;
	struct standby standby;
	const struct pool_options *options;
	struct pool_origin *origin;
	enum worker_role role;
	int news_fd;
	struct watch orders, idle_timer;
	struct order order; /* the latest */
	struct {
		struct watch timer;
		uint64_t end_ns; /* 0 unless it is lingering */
		uint64_t printed_bytes;
	} linger;
	struct {
		size_t next_port;
		uint16_t guest_port; /* that is being tried, or 0 */
		int fd;
	} scout;
	struct hot_set given_up; /* is empty unless the guest is idle */
	bool is_offered; /* the pool has been told that it is ready, and has not used it since */
	uint64_t served;
};

static void tell(struct worker *worker, const struct news *news)
{
	if (write(worker->news_fd, news, sizeof(*news)) != sizeof(*news))
		machine_end(worker->vm.machine, ENDING_QUIT, NULL);
}

/* A guest that has yet to be rewound has the written pages of its hot set instead of kept ones. */
static int list_own_pages(const struct worker *worker, struct hot_set *own, struct error *err)
{
	const struct ram *ram = &worker->vm.ram;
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
	struct ram *ram = &worker->vm.ram;
	struct hot_set *given_up = &worker->given_up;
	struct rewind_result result;

	if (list_own_pages(worker, given_up, err))
		return -1;
	if (hot_set_page_count(given_up) * PAGE_BYTES <= IDLE_KEEP_BYTES) {
		hot_set_free(given_up);
		return 0;
	}
	rewinder_set_limit(ram->rewinder, MIN(IDLE_KEEP_BYTES, worker->options->guest.keep_bytes));
	if (standby_rewind(&worker->standby, &result, err))
		return -1;
	rewinder_set_limit(ram->rewinder, worker->options->guest.keep_bytes);
	for (size_t i = 0; i < given_up->batch_count; i++) {
		struct hot_batch *batch = &given_up->batches[i];

		batch->written &= ~page_set_get(rewinder_kept(ram->rewinder), batch->window);
		batch->touched = batch->written;
	}
	return vm_resume(&worker->vm, err);
}

static void on_idle(struct watch *watch)
{
	struct worker *worker = container_of(watch, struct worker, idle_timer);
	struct error err;

	/* Without nested paging, a guest must not run after a rewind. */
	if (worker->options->fresh && kvm_has_shadow_paging())
		return;
	if (worker->is_offered && give_up_pages(worker, &err))
		machine_end(worker->vm.machine, ENDING_FAILURE, &err);
}

static void take_back_pages(struct worker *worker)
{
	struct machine *machine = worker->vm.machine;
	struct error err;

	vm_pause(&worker->vm);
	machine_wait_parked(machine);
	if (prefault_for_writing(&machine->vcpus[0], &worker->given_up, &err))
		machine_end(machine, ENDING_FAILURE, &err);
	hot_set_free(&worker->given_up);
}

static void on_order(struct watch *watch)
{
	struct worker *worker = container_of(watch, struct worker, orders);
	struct machine *machine = worker->vm.machine;
	struct order *order = &worker->order;
	struct error err;
	int fd = -1;

	if (socket_receive(watch->fd, order, sizeof(*order), &fd) != sizeof(*order) || fd < 0) {
		machine_end(machine, ENDING_QUIT, NULL);
		return;
	}
	worker->is_offered = false;
	worker->idle_timer.due_ns = 0;
	if (worker->given_up.batches)
		take_back_pages(worker);
	if (order->guest_port ? vm_connect(&worker->vm, fd, order->guest_port,
					   order->is_http ? VSOCK_REQUEST : VSOCK_PLAIN, &err) :
				vsock_attach(machine, fd, VSOCK_REQUEST, &err))
		machine_end(machine, ENDING_FAILURE, &err);
	if (standby_take(&worker->standby, &err))
		machine_end(machine, ENDING_FAILURE, &err);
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
	struct vm *vm = &worker->vm;
	uint64_t served = ++worker->served;
	struct news news = { .kind = NEWS_DONE, .outcome = judge(vsock_last_ending(vm->machine)) };
	struct rewind_result result;

	if (standby_finish(&worker->standby, &news.request, err))
		return -1;
	if (console_flush(&vm->console, err))
		return -1;
	tell(worker, &news);
	if (standby_rewind(&worker->standby, &result, err))
		return -1;
	if ((powerof2(served) || !(served % MAX_LESSON_INTERVAL)) &&
	    lessons_learn(&worker->origin->lessons, &vm->ram, err))
		return -1;
	if (worker->options->fresh)
		vm_quit(vm);
	return vm_resume(vm, err);
}

static void on_awake(struct standby *standby)
{
	struct worker *worker = container_of(standby, struct worker, standby);

	if (worker->is_offered)
		return;
	if (worker->options->detach && !worker->served)
		detach_messages(worker->vm.console.fd);
	worker->is_offered = true;
	worker->idle_timer.due_ns = monotonic_ns() + IDLE_NS;
	tell(worker, &(struct news){ .kind = NEWS_READY });
}

static void on_lingered(struct watch *watch)
{
	struct worker *worker = container_of(watch, struct worker, linger.timer);
	uint64_t printed_bytes = console_printed_bytes(&worker->vm.console),
		 now_ns = monotonic_ns();
	struct machine *machine = worker->vm.machine;
	struct error err;

	if (machine->ending)
		return;
	if (now_ns < worker->linger.end_ns &&
	    (printed_bytes != worker->linger.printed_bytes || !machine_is_idle(machine))) {
		worker->linger.printed_bytes = printed_bytes;
		watch->due_ns = now_ns + LOOK_AGAIN_NS;
		return;
	}
	worker->linger.end_ns = 0;
	if (finish_request(worker, &err))
		machine_end(machine, ENDING_FAILURE, &err);
}

/*
 * A program logs after its last byte. A client of --publish waits for the close, so there that only
 * matters with a log. The pool of --http waits for nothing but the answer.
 */
static int end_request(struct worker *worker, struct error *err)
{
	const struct pool_options *options = worker->options;
	struct order order = worker->order;

	if (!options->linger_ns || !(order.is_http || (order.guest_port && options->console)))
		return finish_request(worker, err);
	tell(worker, &(struct news){ .kind = NEWS_CLOSED,
				     .outcome = judge(vsock_last_ending(worker->vm.machine)) });
	worker->linger.timer.due_ns = monotonic_ns() + options->linger_ns;
	worker->linger.end_ns = worker->linger.timer.due_ns + MAX_OVERTIME_NS;
	worker->linger.printed_bytes = console_printed_bytes(&worker->vm.console);
	return 0;
}

/* Connects, and sends nothing. A web server then closes in order. */
static int try_port(struct worker *worker, uint16_t guest_port, struct error *err)
{
	int pair[2];

	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, pair))
		return fail_errno(err, "cannot create a socket");
	shutdown(pair[0], SHUT_WR);
	worker->scout.fd = pair[0];
	worker->scout.guest_port = guest_port;
	return vm_connect(&worker->vm, pair[1], guest_port, VSOCK_PLAIN, err);
}

static int scout(struct worker *worker, struct error *err)
{
	const struct port_list *ports = &worker->options->ports;
	struct machine *machine = worker->vm.machine;

	if (!vm_is_ready(&worker->vm) || vsock_count_clients(machine))
		return 0;
	if (worker->scout.guest_port) {
		close(worker->scout.fd);
		if (!vsock_last_ending(machine).is_in_order)
			return fail(
				err, ECONNREFUSED,
				"nothing listens on the guest's port %u; to change the port of --http, start the pool again",
				worker->scout.guest_port);
	}
	while (worker->scout.next_port < ports->count) {
		const struct port_spec *spec = &ports->items[worker->scout.next_port++];

		if (spec->kind == PORT_HTTP)
			return try_port(worker, spec->guest_port, err);
	}
	worker->role = WORKER_IS_ON_TRIAL;
	standby_update(&worker->standby);
	return 0;
}

static void on_changed(struct vm *vm)
{
	struct worker *worker = container_of(vm, struct worker, vm);
	struct error err;
	int result = 0;

	if (vm->machine->ending || worker->linger.end_ns)
		return;
	if (worker->role == WORKER_SCOUTS)
		result = scout(worker, &err);
	else if (worker->standby.phase != STANDBY_TAKEN)
		standby_update(&worker->standby);
	else if (!vsock_count_clients(vm->machine))
		result = end_request(worker, &err);
	if (result)
		machine_end(vm->machine, ENDING_FAILURE, &err);
}

static void tell_cause(struct worker *worker, const struct error *err)
{
	struct news news = { .kind = NEWS_ENDED };

	snprintf(news.cause, sizeof(news.cause), "%.511s", err->message);
	if (write(worker->news_fd, &news, sizeof(news)) < 0)
		return;
}

/* This comes before the client's connection closes, so the pool knows why when it is asked. */
static void on_ending(struct vm *vm)
{
	struct worker *worker = container_of(vm, struct worker, vm);

	if (vm->machine->ending == ENDING_FAILURE &&
	    (worker->standby.phase == STANDBY_TAKEN || worker->role != WORKER_SERVES))
		tell_cause(worker, &vm->machine->failure);
}

static int load_with_lessons(struct vm *vm, struct snapshot *snapshot,
			     const struct strategy *strategy, struct error *err)
{
	const struct worker *worker = container_of(vm, struct worker, vm);
	struct ram *ram = &vm->ram;

	if (snapshot_read_hot_set(snapshot, &ram->hot, err) ||
	    lessons_apply(&worker->origin->lessons, &ram->hot, err))
		return -1;
	return ram_load(ram, &snapshot->pages, strategy, err);
}

/* Only the pool adds to the cache. With none, as when it has slept, the guest is private. */
static int restore(struct worker *worker, struct error *err)
{
	struct snapshot *snapshot = pool_origin_take(worker->origin, err);
	struct strategy strategy = { .rewinds = true };
	struct vm_config *config = &worker->vm.config;
	int result = snapshot ? 0 : -1;

	if (!result && !worker->options->private)
		result = share_find_read_only(&snapshot->pages, &strategy.share, err);
	if (!result && !config->no_seccomp)
		result = worker_confine(worker->origin, &config->devices, err);
	if (!result)
		result = vm_restore_from(&worker->vm, snapshot, strategy, err);
	share_put(strategy.share);
	snapshot_close(snapshot);
	return result;
}

static struct vm_config configure(const struct worker *worker)
{
	const struct pool_options *options = worker->options;
	bool has_tunnels = port_list_has(&options->ports, PORT_PUBLISH) ||
			   port_list_has(&options->ports, PORT_HTTP);
	struct vm_config config = options->guest;

	config.devices = worker->origin->devices;
	config.devices.ends_on_loss = true;
	config.tracking = TRACKING_OFF;
	config.keeps_free_pages = true;
	config.agent.need = has_tunnels ? AGENT_WITH_TUNNELS : AGENT_REQUIRED;
	config.rewinds = true;
	config.ends_after_rewind = options->fresh;
	config.outputs[0].path = options->console;
	config.outputs[1].path = options->access_log;
	return config;
}

static int set_up(struct worker *worker, int console_fd, struct error *err)
{
	static const struct vm_ops vm_ops = { load_with_lessons, on_changed, .ending = on_ending };
	static const struct standby_ops standby_ops = { .awake = on_awake };
	struct vm_config config = configure(worker);
	struct vm_serial serial = { console_fd, -1, -1, -1, .is_hidden = true };
	int result = console_fd < 0 ? vm_serial_open(&serial, _PATH_DEVNULL, err) : 0;

	vm_init(&worker->vm, &vm_ops, &config, &serial);
	if (result || restore(worker, err))
		return -1;
	loop_add(&worker->vm.loop, &worker->idle_timer);
	loop_add(&worker->vm.loop, &worker->linger.timer);
	loop_add(&worker->vm.loop, &worker->orders);
	return standby_start(&worker->standby, &standby_ops, &worker->vm, err);
}

int pool_worker_run(struct pool_origin *origin, struct pool_channel channel, enum worker_role role)
{
	struct worker worker = {
		.options = origin->options,
		.origin = origin,
		.role = role,
		.news_fd = channel.news_fd,
		.idle_timer.ready = on_idle,
		.linger.timer.ready = on_lingered,
		.orders = { .fd = channel.orders_fd, .events = POLLIN, .ready = on_order },
	};
	struct error err;
	int status;

	if (set_up(&worker, channel.console_fd, &err)) {
		status = report_error(&err);
		if (role != WORKER_SERVES)
			tell_cause(&worker, &err);
	} else {
		status = vm_run(&worker.vm);
	}
	hot_set_free(&worker.given_up);
	vm_close(&worker.vm);
	pool_origin_free(origin);
	return status;
}
