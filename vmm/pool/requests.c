/* The requests that are waiting for a guest, in the order of their arrival. */
#include <inttypes.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <unistd.h>

#include "vmm/core/agent/client.h"
#include "vmm/pool/internal.h"

static void set_timer(struct pool *pool)
{
	const struct pool_request *first = TAILQ_FIRST(&pool->queue);
	uint64_t limit_ns = pool->options->timeout_s * NS_PER_S;

	/* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): it misreads TAILQ_REMOVE() */
	pool->queue_timer.due_ns = first ? first->arrival_ns + limit_ns : 0;
}

/* A worker may have the connection too, so to close it would not take it out of the epoll. */
void pool_dequeue(struct pool *pool, struct pool_request *request)
{
	if (!request->order.is_http)
		epoll_ctl(pool->departures.fd, EPOLL_CTL_DEL, request->fd, NULL);
	TAILQ_REMOVE(&pool->queue, request, link);
	request->is_queued = false;
	pool->queued--;
	close(request->fd);
	set_timer(pool);
}

static void drop(struct pool *pool, struct pool_request *request, enum verdict verdict)
{
	pool_dequeue(pool, request);
	request->ended(pool, request, verdict);
}

static void on_timer(struct watch *watch)
{
	struct pool *pool = container_of(watch, struct pool, queue_timer);
	struct pool_request *first = TAILQ_FIRST(&pool->queue);

	/* A client that has left in the same turn has set the timer anew. */
	if (!first || watch->due_ns)
		return;
	/* A plain close means that the agent is not up yet, so `thaw exec` would retry. */
	if (!first->order.guest_port)
		send(first->fd, AGENT_NO_GUEST "\n", sizeof(AGENT_NO_GUEST),
		     MSG_DONTWAIT | MSG_NOSIGNAL);
	drop(pool, first, VERDICT_TIMED_OUT);
}

static void on_departure(struct watch *watch)
{
	struct pool *pool = container_of(watch, struct pool, departures);
	struct epoll_event event;

	while (epoll_wait(watch->fd, &event, 1, 0) > 0)
		drop(pool, event.data.ptr, VERDICT_ABANDONED);
}

int pool_open_queue(struct pool *pool, struct error *err)
{
	TAILQ_INIT(&pool->queue);
	pool->queue_timer.ready = on_timer;
	pool->departures = (struct watch){ .fd = epoll_create1(EPOLL_CLOEXEC),
					   .events = POLLIN,
					   .ready = on_departure };
	if (pool->departures.fd < 0)
		return fail_errno(err, "cannot create an epoll");
	loop_add(&pool->loop, &pool->queue_timer);
	loop_add(&pool->loop, &pool->departures);
	return random_fill(&pool->id_prefix, sizeof(pool->id_prefix), err);
}

void pool_close_queue(struct pool *pool)
{
	close_if_open(pool->departures.fd);
	pool->departures.fd = -1;
	while (pool->queued)
		drop(pool, TAILQ_FIRST(&pool->queue), VERDICT_FAILED);
}

void pool_name_request(struct pool *pool, char id[REQUEST_ID_BYTES])
{
	snprintf(id, REQUEST_ID_BYTES, "%016" PRIx64 "-%" PRIu64, pool->id_prefix,
		 ++pool->id_count);
}

/* Only those count against the limit for which there is no guest, and no room for another. */
static int check_room(const struct pool *pool, struct error *err)
{
	const struct pool_options *options = pool->options;

	if (pool->queued + pool->in_phase[GUEST_BUSY] >= options->max + options->queue)
		return fail(
			err, EBUSY,
			"all %u guests of the pool are busy, and its queue is full; try again, or raise --max or --queue",
			options->max);
	return 0;
}

int pool_submit(struct pool *pool, struct pool_request *request, struct error *err)
{
	if (check_room(pool, err)) {
		close(request->fd);
		return -1;
	}
	request->number = ++pool->request_count;
	request->arrival_ns = monotonic_ns();
	request->is_queued = true;
	/* With no events asked for, it tells only of a reset or a hang-up. */
	if (!request->order.is_http)
		epoll_ctl(pool->departures.fd, EPOLL_CTL_ADD, request->fd,
			  &(struct epoll_event){ .data.ptr = request });
	TAILQ_INSERT_TAIL(&pool->queue, request, link);
	pool->queued++;
	set_timer(pool);
	return 0;
}

void pool_count(struct pool *pool, const struct pool_request *request, enum verdict verdict)
{
	pool->stats.requests[verdict]++;
	if (request->taken_ns)
		timing_add(&pool->stats.durations, monotonic_ns() - request->arrival_ns);
}

static void on_ended(struct pool *pool, struct pool_request *request, enum verdict verdict)
{
	pool_count(pool, request, verdict);
	free(request);
}

int pool_enqueue(struct pool *pool, int fd, uint16_t guest_port, struct error *err)
{
	struct pool_request *request = NULL;

	if (pool->stopping)
		error_set(err, ESHUTDOWN, "the pool is stopping, and takes no more requests");
	else
		request = allocate(sizeof(*request), err);
	if (!request) {
		pool->stats.requests[VERDICT_REFUSED]++;
		close(fd);
		return -1;
	}
	*request = (struct pool_request){ fd, { .guest_port = guest_port }, .ended = on_ended };
	pool_name_request(pool, request->id);
	if (!pool_submit(pool, request, err))
		return 0;
	on_ended(pool, request, VERDICT_REFUSED);
	return -1;
}
