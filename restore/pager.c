/*
 * The pager's threads.
 *
 * They are all alike. Each looks for a fault first, and only when there is none does one job of
 * prefetching, which is short. So whichever thread has a CPU serves the next fault, and demand goes
 * first without help from the kernel's scheduler. All but one may prefetch at once, which keeps a
 * thread free for faults however slow storage is.
 *
 * A fault and a job may load the same page at once. Neither waits for the other: the kernel takes
 * the first copy, and the second gets EEXIST.
 */
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>

#include "restore/internal.h"

/* What epoll reports: one of these, or the id of a client. */
enum {
	ID_STOP,
	ID_WORK,
};

static int watch(struct pager *pager, int operation, int fd, uint32_t trigger, uint64_t id)
{
	struct epoll_event event = { .events = EPOLLIN | trigger, .data.u64 = id };

	return epoll_ctl(pager->epoll_fd, operation, fd, &event);
}

int pager_borrow_reader(struct pager *pager, struct page_reader **reader, struct error *err)
{
	struct page_source *source;

	pthread_mutex_lock(&pager->lock);
	*reader = pager->idle_reader_count ? pager->idle_readers[--pager->idle_reader_count] : NULL;
	pthread_mutex_unlock(&pager->lock);
	source = *reader ? NULL : pager_get_source(pager);
	if (!source)
		return 0;
	*reader = page_reader_open(source, err);
	page_source_put(source);
	return *reader ? 0 : -1;
}

void pager_return_reader(struct pager *pager, struct page_reader *reader)
{
	pthread_mutex_lock(&pager->lock);
	if (reader && pager->source) {
		pager->idle_readers[pager->idle_reader_count++] = reader;
		reader = NULL;
	}
	pthread_mutex_unlock(&pager->lock);
	page_reader_close(reader);
}

struct page_source *pager_get_source(struct pager *pager)
{
	struct page_source *source;

	pthread_mutex_lock(&pager->lock);
	source = page_source_get(pager->source);
	pthread_mutex_unlock(&pager->lock);
	return source;
}

void pager_release_source(struct pager *pager)
{
	pthread_mutex_lock(&pager->lock);
	if (pager->source) {
		pager->bytes_read = pager->source->bytes_read;
		while (pager->idle_reader_count)
			page_reader_close(pager->idle_readers[--pager->idle_reader_count]);
		page_source_put(pager->source);
		pager->source = NULL;
	}
	pthread_mutex_unlock(&pager->lock);
}

/* With the lock: moves a client to the back of the queue, or out of it if it has no job. */
static void requeue(struct pager_client *client)
{
	struct pager *pager = client->pager;

	if (client->queued)
		TAILQ_REMOVE(&pager->queue, client, queue_link);
	client->queued = !client->stopped && plan_has_job(&client->plan);
	if (client->queued)
		TAILQ_INSERT_TAIL(&pager->queue, client, queue_link);
}

/* With the lock. */
static bool can_prefetch(const struct pager *pager)
{
	return !TAILQ_EMPTY(&pager->queue) && pager->prefetchers + 1 < pager->thread_count;
}

/* Drops the lock, and wakes a thread if there is a job that it could take. */
static void unlock_and_recruit(struct pager *pager)
{
	bool wanted = can_prefetch(pager);

	pthread_mutex_unlock(&pager->lock);
	if (wanted)
		eventfd_write(pager->work_fd, 1);
}

void pager_note_fault(struct pager_client *client, uint64_t window)
{
	pthread_mutex_lock(&client->pager->lock);
	readahead_note_fault(&client->plan.readahead, window);
	requeue(client);
	unlock_and_recruit(client->pager);
}

/* With the lock. */
static void leave(struct pager_client *client)
{
	if (!--client->users && client->stopped)
		pthread_cond_broadcast(&client->pager->changed);
}

/* Called with the lock, which it drops meanwhile. */
static void serve_client(struct pager *pager, uint64_t id)
{
	struct pager_client *client;

	LIST_FOREACH(client, &pager->clients, link)
	{
		if (client->id == id)
			break;
	}
	if (!client)
		return;
	client->users++;
	pthread_mutex_unlock(&pager->lock);
	/* Rather than stay with a busy client, have epoll report it again behind the others. */
	if (client_serve_faults(client))
		watch(pager, EPOLL_CTL_MOD, client->space.uffd.fd, EPOLLET, id);
	pthread_mutex_lock(&pager->lock);
	leave(client);
}

/* Called with the lock, which it drops meanwhile. */
static void run_job(struct pager *pager)
{
	struct pager_client *client = TAILQ_FIRST(&pager->queue);
	struct job job = plan_take_job(&client->plan);

	requeue(client);
	client->users++;
	pager->prefetchers++;
	unlock_and_recruit(pager);
	client_prefetch(client, &job);

	pthread_mutex_lock(&pager->lock);
	pager->prefetchers--;
	if (plan_job_done(&client->plan, &job) && !client->stopped) {
		pthread_mutex_unlock(&pager->lock);
		client_finish(client);
		pthread_mutex_lock(&pager->lock);
		client->finished = true;
		pthread_cond_broadcast(&pager->changed);
	}
	leave(client);
}

static void *work(void *argument)
{
	struct pager *pager = argument;
	bool more = false;

	pthread_setname_np(pthread_self(), "thaw-pager");
	for (;;) {
		struct epoll_event event;

		if (epoll_wait(pager->epoll_fd, &event, 1, more ? 0 : -1) != 1)
			event.data.u64 = ID_WORK;
		if (event.data.u64 == ID_STOP)
			return NULL;
		pthread_mutex_lock(&pager->lock);
		if (event.data.u64 != ID_WORK)
			serve_client(pager, event.data.u64);
		else if (can_prefetch(pager))
			run_job(pager);
		more = can_prefetch(pager);
		pthread_mutex_unlock(&pager->lock);
	}
}

static int start_threads(struct pager *pager, struct error *err)
{
	unsigned int wanted = MIN(usable_cpus() + 1, MAX_PAGER_THREADS);

	for (; pager->thread_count < wanted; pager->thread_count++) {
		if (thread_start(&pager->threads[pager->thread_count], "pager", work, pager, err))
			return -1;
	}
	return 0;
}

struct pager *pager_create(struct page_source *source, const struct hot_set *hot, struct error *err)
{
	struct pager *pager = allocate(sizeof(*pager), err);

	if (!pager)
		return NULL;
	pthread_mutex_init(&pager->lock, NULL);
	pthread_cond_init(&pager->changed, NULL);
	LIST_INIT(&pager->clients);
	TAILQ_INIT(&pager->queue);
	pager->source = page_source_get(source);
	pager->page_count = source->page_count;
	pager->hot = hot;
	pager->last_id = ID_WORK;
	pager->epoll_fd = epoll_create1(EPOLL_CLOEXEC);
	pager->work_fd = eventfd(0, EFD_CLOEXEC);
	pager->stop_fd = eventfd(0, EFD_CLOEXEC);
	if (pager->epoll_fd < 0 || pager->work_fd < 0 || pager->stop_fd < 0 ||
	    watch(pager, EPOLL_CTL_ADD, pager->work_fd, EPOLLET, ID_WORK) ||
	    watch(pager, EPOLL_CTL_ADD, pager->stop_fd, 0, ID_STOP))
		error_set_errno(err, "cannot start the pager");
	else if (!start_threads(pager, err))
		return pager;
	pager_destroy(pager);
	return NULL;
}

void pager_destroy(struct pager *pager)
{
	if (!pager)
		return;
	eventfd_write(pager->stop_fd, 1);
	for (unsigned int i = 0; i < pager->thread_count; i++)
		pthread_join(pager->threads[i], NULL);
	pager_release_source(pager);
	close_if_open(pager->stop_fd);
	close_if_open(pager->work_fd);
	close_if_open(pager->epoll_fd);
	free(pager);
}

struct pager_client *pager_attach(struct pager *pager, const struct client_config *config,
				  struct error *err)
{
	enum prefetch prefetch = config->record ? PREFETCH_NONE : config->prefetch;
	struct pager_client *client = allocate(sizeof(*client), err);

	if (!client || space_init(&client->space, &config->uffd, config->regions,
				  config->region_count, pager->page_count, err)) {
		free(client);
		return NULL;
	}
	client->pager = pager;
	client->config = *config;
	plan_init(&client->plan, prefetch == PREFETCH_NONE ? NULL : pager->hot,
		  prefetch == PREFETCH_ALL, pager->page_count);

	pthread_mutex_lock(&pager->lock);
	client->id = ++pager->last_id;
	LIST_INSERT_HEAD(&pager->clients, client, link);
	requeue(client);
	unlock_and_recruit(pager);

	if (config->record && page_set_init(&client->traced, pager->page_count, err))
		goto fail;
	if (!watch(pager, EPOLL_CTL_ADD, config->uffd.fd, EPOLLET, client->id))
		return client;
	error_set_errno(err, "cannot watch the userfaultfd");
fail:
	pager_detach(client);
	return NULL;
}

void pager_detach(struct pager_client *client)
{
	struct pager *pager;

	if (!client)
		return;
	pager = client->pager;
	pthread_mutex_lock(&pager->lock);
	client->stopped = true;
	requeue(client);
	LIST_REMOVE(client, link);
	while (client->users)
		pthread_cond_wait(&pager->changed, &pager->lock);
	pthread_mutex_unlock(&pager->lock);

	watch(pager, EPOLL_CTL_DEL, client->space.uffd.fd, 0, client->id);
	space_free(&client->space);
	page_set_free(&client->traced);
	trace_free(&client->trace);
	free(client);
}
