/* What gives the pager's threads work: the queue of clients with a job, epoll, and timers. */
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/timerfd.h>

#include "restore/pager/internal.h"

#define RETRY_NS NS_PER_MS
#define CHECK_NS (100 * NS_PER_MS)

int pager_watch_fd(struct pager *pager, int operation, int fd, uint32_t trigger, uint64_t id)
{
	struct epoll_event event = { .events = EPOLLIN | trigger, .data.u64 = id };

	return epoll_ctl(pager->epoll_fd, operation, fd, &event);
}

int pager_watch(struct pager_client *client, int operation)
{
	return pager_watch_fd(client->pager, operation, client->space.uffd.fd, EPOLLET, client->id);
}

void pager_requeue(struct pager_client *client)
{
	struct pager *pager = client->pager;

	if (client->queued)
		TAILQ_REMOVE(&pager->queue, client, queue_link);
	client->queued = !client->stopped && plan_has_job(&client->plan);
	if (client->queued)
		TAILQ_INSERT_TAIL(&pager->queue, client, queue_link);
}

bool pager_can_prefetch(const struct pager *pager)
{
	return !TAILQ_EMPTY(&pager->queue) && pager->prefetchers + 1 < pager->thread_count;
}

void pager_unlock_and_recruit(struct pager *pager)
{
	bool wanted = pager_can_prefetch(pager);

	pthread_mutex_unlock(&pager->lock);
	if (wanted)
		eventfd_write(pager->work_fd, 1);
}

static void set_timer(int fd, uint64_t delay_ns)
{
	struct itimerspec once = { .it_value.tv_nsec = delay_ns };

	timerfd_settime(fd, 0, &once, NULL);
}

void pager_check_soon(struct pager *pager)
{
	set_timer(pager->check_fd, CHECK_NS);
}

void pager_count_adopted(struct pager *pager, int change)
{
	if (!pager->adopted_count)
		pager_check_soon(pager);
	pager->adopted_count += change;
}

void pager_retry_soon_locked(struct pager_client *client)
{
	struct pager *pager = client->pager;

	client->wants_retry = true;
	if (!pager->retry_armed)
		set_timer(pager->retry_fd, RETRY_NS);
	pager->retry_armed = true;
}

void pager_retry_soon(struct pager_client *client)
{
	pthread_mutex_lock(&client->pager->lock);
	pager_retry_soon_locked(client);
	pthread_mutex_unlock(&client->pager->lock);
}
