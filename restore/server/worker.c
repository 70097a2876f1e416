#include "restore/server/worker.h"

#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <unistd.h>

#define RESERVED_DESCRIPTORS 64

struct worker {
	struct state_store store;
	const struct server_config *config;
	struct table *table;
	struct client_config client_config;
	struct pager *pager;
	struct page_source *source;
	_Atomic uint64_t bytes_reported;
};

static struct worker *to_worker(struct state_store *store)
{
	return container_of(store, struct worker, store);
}

static struct slot *slot_of(const struct worker *worker, const struct space_state *state)
{
	return &worker->table->shared->slots[state->uffd];
}

static struct space_state *create_state(struct state_store *store, int uffd,
					const struct space_state *parent, struct error *err)
{
	struct worker *worker = to_worker(store);
	struct space_state *state =
		table_claim(worker->table, uffd, slot_of(worker, parent)->pid, -1, -1, err);

	if (state)
		worker->table->shared->slots[uffd].state = SLOT_FORKING;
	return state;
}

static void publish_state(struct state_store *store, struct space_state *state)
{
	slot_of(to_worker(store), state)->state = SLOT_SERVED;
}

static void report_bytes_read(struct worker *worker)
{
	uint64_t now = worker->source->bytes_read;

	worker->table->shared->bytes_read += now - atomic_exchange(&worker->bytes_reported, now);
}

static void release_state(struct state_store *store, struct space_state *state)
{
	struct worker *worker = to_worker(store);
	struct slot *slot = slot_of(worker, state);

	report_bytes_read(worker);
	table_unmap(worker->table, state);
	slot->state = SLOT_ENDED;
	eventfd_write(worker->table->supervisor_bell, 1);
}

static void on_damaged(void *context, const struct space_state *state, uint64_t page)
{
	const struct worker *worker = context;

	worker->config->hooks.log("client %d: the snapshot is damaged at page %" PRIu64
				  "; such pages are poisoned, and 'thaw verify' lists them",
				  slot_of(worker, state)->pid, page);
}

static void on_failed(void *context, const struct space_state *state, const struct error *err)
{
	const struct worker *worker = context;
	const struct slot *slot = slot_of(worker, state);

	worker->config->hooks.log("%s %d, which cannot be served: %s",
				  kill_client(slot->pidfd) ? "killing client" :
							     "poisoning a process of client",
				  slot->pid, err->message);
}

/* Applies the events that the last worker had read. No client may be served until all are. */
static int recover(struct worker *worker, struct error *err)
{
	struct table *table = worker->table;
	struct space_state *children[INBOX_MESSAGES];
	size_t child_count;

	for_each_slot(fd, table, SLOT_SERVED) {
		struct space_state *state = table_map(table, fd, err);

		if (!state)
			return -1;
		if (space_state_settle(state, &worker->store, children, &child_count, err))
			on_failed(worker, state, err);
		while (child_count--)
			table_unmap(table, children[child_count]);
		table_unmap(table, state);
	}
	/* A fork that was not in any inbox had been applied in full. */
	for_each_slot(fd, table, SLOT_FORKING)
		table->shared->slots[fd].state = SLOT_WAITING;
	for_each_slot(fd, table, SLOT_SERVED)
		table->shared->slots[fd].state = SLOT_WAITING;
	return 0;
}

static int adopt_waiting(struct worker *worker, struct error *err)
{
	for_each_slot(fd, worker->table, SLOT_WAITING) {
		struct space_state *state = table_map(worker->table, fd, err);

		if (!state)
			return -1;
		slot_of(worker, state)->state = SLOT_SERVED;
		if (pager_adopt(worker->pager, state, &worker->client_config, err))
			return -1;
	}
	return 0;
}

/* UFFDIO_COPY takes a slow path for each page of its source that is not mapped. */
static int map_batch(struct page_reader *reader, const struct hot_batch *batch, struct error *err)
{
	struct window_pages pages;

	/* The first read of a page gives the bytes that it was decoded to, and not the cache's. */
	if (page_reader_read(reader, batch->window, batch->load, &pages, err) ||
	    page_reader_read(reader, batch->window, pages.cached, &pages, err))
		return -1;
	for_each_bit(i, pages.cached)
		(void)*(const volatile uint8_t *)pages.bytes[i];
	return 0;
}

/* Gets the hot set into the cache before a client asks. Errors are left for the pager to meet. */
static void warm_cache(void *argument)
{
	struct worker *worker = argument;
	const struct hot_set *hot = worker->config->hot;
	struct error err;
	struct page_reader *reader = page_reader_open(worker->source, &err);
	int result = reader ? 0 : -1;

	worker->source->ops->will_need_hot_set(worker->source);
	for (size_t i = 0; !result && i < hot->batch_count && !worker->table->shared->closed; i++)
		result = map_batch(reader, &hot->batches[i], &err);
	page_reader_close(reader);
}

static int serve(struct worker *worker, int signal_fd, pid_t supervisor, struct error *err)
{
	struct pollfd events[] = { { worker->table->worker_bell, POLLIN, 0 },
				   { signal_fd, POLLIN, 0 } };
	struct shared *shared = worker->table->shared;
	struct signalfd_siginfo signal_info;
	eventfd_t count;

	for (;;) {
		bool orphaned = getppid() != supervisor, last_round = orphaned || shared->closed;

		if (orphaned) {
			worker->config->hooks.log(
				"the supervisor has died; loading the clients, then exiting");
			shutdown(worker->config->listen_fd, SHUT_RDWR);
		}
		if (shared->draining || orphaned)
			pager_load_everything(worker->pager);
		if (adopt_waiting(worker, err))
			return -1;
		if (last_round)
			break;
		poll(events, ARRAY_SIZE(events), -1);
		eventfd_read(worker->table->worker_bell, &count);
		if (read(signal_fd, &signal_info, sizeof(signal_info)) > 0) {
			shared->draining = true;
			eventfd_write(worker->table->supervisor_bell, 1);
		}
	}
	pager_wait_for_adopted(worker->pager);
	return 0;
}

void worker_run(const struct server_config *config, struct page_source *source, struct table *table,
		int signal_fd, pid_t supervisor)
{
	struct worker worker = {
		.store = { create_state, publish_state, release_state },
		.config = config,
		.table = table,
		.source = source,
		.client_config = { .prefetch = config->prefetch,
				   .record = config->record,
				   .is_thrifty = config->hot->is_broad,
				   .store = &worker.store,
				   .hooks = { .damaged = on_damaged,
					      .failed = on_failed,
					      .context = &worker } },
	};
	bool warming = !config->record && config->prefetch != PREFETCH_NONE && config->cache_bytes;
	struct error err;
	struct rlimit limit;
	struct thread warmer = { 0 };

	prctl(PR_SET_NAME, "thaw-worker");
	prctl(PR_SET_PDEATHSIG, SIGTERM);
	worker.pager = recover(&worker, &err) ? NULL : pager_create(source, config->hot, &err);
	if (!worker.pager)
		goto fail;
	/* Clients that fork must leave descriptors for the acceptor and the next worker. */
	getrlimit(RLIMIT_NOFILE, &limit);
	limit.rlim_cur -= MIN(RESERVED_DESCRIPTORS, limit.rlim_cur / 4);
	setrlimit(RLIMIT_NOFILE, &limit);
	if (warming)
		thread_start(&warmer, "cache", warm_cache, &worker, &err);
	if (serve(&worker, signal_fd, supervisor, &err))
		goto fail;
	thread_join(&warmer);
	report_bytes_read(&worker);
	pager_destroy(worker.pager);
	_exit(EXIT_SUCCESS);

fail:
	config->hooks.log("the worker cannot go on: %s", err.message);
	_exit(EXIT_FAILURE);
}
