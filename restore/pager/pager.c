/*
 * The pager's threads.
 *
 * They are all alike. Each looks for a fault first, and only when there is none does one job of
 * prefetching, which is short. So whichever thread has a CPU serves the next fault, and demand goes
 * first without help from the kernel's scheduler. All but one may prefetch at once, which keeps a
 * thread free for faults however slow storage is. Clients take turns, a job each.
 */
#include "restore/pager/pager.h"

#include <sched.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/timerfd.h>

#include "restore/pager/internal.h"

/* What epoll reports: one of these, or the id of a client. */
enum {
	ID_STOP,
	ID_WORK,
	ID_RETRY,
	ID_CHECK,
};

/* With the lock. */
static void on_timer(struct pager *pager, uint64_t id)
{
	struct pager_client *client;

	if (id == ID_RETRY)
		pager->retry_armed = false;
	else if (pager->adopted_count)
		pager_check_soon(pager);
	LIST_FOREACH(client, &pager->clients, link) {
		if (client->wants_retry || (id == ID_CHECK && client->adopted)) {
			client->wants_retry = false;
			plan_add_check(&client->plan);
			pager_requeue(client);
			/* Not left to that job, since every thread that prefetches may be stuck. */
			if (plan_has_stalled(&client->plan))
				client_release_answers(client);
			else if (client->held_count)
				pager_retry_soon_locked(client);
			client_pay_wake(client);
		}
	}
}

/* Called with the lock, which it drops meanwhile. */
static void serve_client(struct pager *pager, uint64_t id)
{
	struct pager_client *client;

	LIST_FOREACH(client, &pager->clients, link) {
		if (client->id == id)
			break;
	}
	if (!client || client->stopped)
		return;
	client->users++;
	pthread_mutex_unlock(&pager->lock);
	/* Rather than stay with a busy client, have epoll report it again behind the others. */
	if (client_serve_faults(client))
		pager_watch(client, EPOLL_CTL_MOD);
	pthread_mutex_lock(&pager->lock);
	client_leave(client);
}

/* Called with the lock, which it drops meanwhile. */
static void end_fill(struct pager_client *client)
{
	bool whole = !client->plan.fill_has_gaps;
	struct error err;

	client->plan.fill_has_gaps = false; /* so that no check starts it over under us */
	pthread_mutex_unlock(&client->pager->lock);
	whole = whole && !client_finish(client, &err);
	pthread_mutex_lock(&client->pager->lock);
	if (whole)
		return;
	client->plan.fill_has_gaps = true;
	pager_retry_soon_locked(client);
}

/* Called with the lock, which it drops meanwhile. The caller is a user of the client. */
static void run_job(struct pager_client *client, struct job job, bool yield)
{
	struct pager *pager = client->pager;
	bool whole;

	pager_requeue(client);
	pager->prefetchers++;
	pager_unlock_and_recruit(pager);
	whole = client_run_job(client, &job);
	if (yield)
		sched_yield();

	pthread_mutex_lock(&pager->lock);
	pager->prefetchers--;
	client->plan.fill_has_gaps |= job.kind == JOB_FILL && !whole;
	if (plan_job_done(&client->plan, &job) && !client->stopped) {
		if (job_is_hot(&job) && plan_hot_set_is_done(&client->plan))
			client_note_hot_set(client);
		else if (job.kind == JOB_FILL)
			end_fill(client);
	}
	if (client->held_count && plan_has_lead(&client->plan))
		client_release_answers(client);
	else if (!client->held_count && job.kind == JOB_HOT && plan_has_new_part(&client->plan))
		client_announce_hot_pages(client);
}

/* Called with the lock, which it drops meanwhile. */
static void prefetch_next(struct pager *pager)
{
	struct pager_client *client = TAILQ_FIRST(&pager->queue);

	client->users++;
	/* A guest that is waiting for this CPU would wait a whole time slice. Others go on. */
	run_job(client, plan_take_job(&client->plan), pager->prefetchers);
	client_leave(client);
}

/*
 * These threads are not pinned, and do not spin before they sleep: neither is faster on two cores.
 */
static void work(void *argument)
{
	struct pager *pager = argument;
	bool more = false;

	for (;;) {
		struct epoll_event event;
		uint64_t id = epoll_wait(pager->epoll_fd, &event, 1, more ? 0 : -1) == 1 ?
				      event.data.u64 :
				      ID_WORK;

		if (id == ID_STOP)
			return;
		pthread_mutex_lock(&pager->lock);
		if (id > ID_CHECK)
			serve_client(pager, id);
		else if (id != ID_WORK)
			on_timer(pager, id);
		else if (pager_can_prefetch(pager))
			prefetch_next(pager);
		more = pager_can_prefetch(pager);
		pthread_mutex_unlock(&pager->lock);
	}
}

static int number_batches(struct pager *pager, struct error *err)
{
	pager->batch_numbers =
		sparse_allocate(window_count(pager->page_count) * sizeof(uint32_t), err);
	if (!pager->batch_numbers)
		return -1;
	for (size_t i = pager->hot ? pager->hot->batch_count : 0; i; i--)
		pager->batch_numbers[pager->hot->batches[i - 1].window] = i;
	return 0;
}

static int start(struct pager *pager, struct error *err)
{
	unsigned int wanted = MIN(usable_cpus() + 1, MAX_PAGER_THREADS);

	pager->epoll_fd = epoll_create1(EPOLL_CLOEXEC);
	pager->stop_fd = eventfd(0, EFD_CLOEXEC);
	pager->work_fd = eventfd(0, EFD_CLOEXEC);
	pager->retry_fd = timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC);
	pager->check_fd = timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC);
	if (pager->check_fd < 0 ||
	    pager_watch_fd(pager, EPOLL_CTL_ADD, pager->stop_fd, 0, ID_STOP) ||
	    pager_watch_fd(pager, EPOLL_CTL_ADD, pager->work_fd, EPOLLET, ID_WORK) ||
	    pager_watch_fd(pager, EPOLL_CTL_ADD, pager->retry_fd, EPOLLET, ID_RETRY) ||
	    pager_watch_fd(pager, EPOLL_CTL_ADD, pager->check_fd, EPOLLET, ID_CHECK))
		return fail_errno(err, "cannot start the pager");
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
	pthread_cond_init(&pager->unclaimed, NULL);
	LIST_INIT(&pager->clients);
	TAILQ_INIT(&pager->queue);
	pager->source = page_source_get(source);
	pager->page_count = source->page_count;
	pager->hot = hot;
	pager->last_id = ID_CHECK;
	if (!start(pager, err) && !number_batches(pager, err))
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
		thread_join(&pager->threads[i]);
	pthread_mutex_lock(&pager->lock);
	while (!LIST_EMPTY(&pager->clients))
		client_free(LIST_FIRST(&pager->clients));
	pthread_mutex_unlock(&pager->lock);
	pager_release_source(pager);
	close_if_open(pager->check_fd);
	close_if_open(pager->retry_fd);
	close_if_open(pager->work_fd);
	close_if_open(pager->stop_fd);
	close_if_open(pager->epoll_fd);
	sparse_free(pager->batch_numbers, window_count(pager->page_count) * sizeof(uint32_t));
	free(pager);
}
