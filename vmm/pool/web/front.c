/* There may be thousands, so they are in an epoll of their own, which is triggered by edges. */
#include "vmm/pool/web/front.h"

#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "vmm/pool/web/exchange.h"

/* Longer than proxies keep theirs, so that it is they who close. */
#define IDLE_LIMIT_NS (75 * NS_PER_S)

/* For a request that may be on its way when the pool is told to stop. */
#define LAST_CALL_NS NS_PER_S

/* For a client to stop sending. To close before then would reset it, and might cost it the answer.
 */
#define CLOSING_LIMIT_NS (5 * NS_PER_S)

#define SWEEP_INTERVAL_NS (100 * NS_PER_MS)

/* How much one turn of the loop does, in all and for one connection. */
#define EVENTS_IN_TURN 64
#define STEPS_IN_TURN  16

struct connection {
	struct front *front;
	struct client client;
	struct exchange *exchange; /* NULL while it is idle or closing */
	bool is_closing, is_woken;
	TAILQ_ENTRY(connection) link, woken_link;
};

struct front {
	struct pool *pool;
	struct watch events, sweep;
	TAILQ_HEAD(, connection) connections; /* the one that was active last is last */
	TAILQ_HEAD(, connection) woken;	      /* that have work to do, and no event for it */
	unsigned int count, limit;
};

static void wake(struct client *client)
{
	struct connection *connection = container_of(client, struct connection, client);

	if (!connection->is_woken)
		TAILQ_INSERT_TAIL(&connection->front->woken, connection, woken_link);
	connection->is_woken = true;
	connection->front->events.due_ns = 1;
}

static void forget_wake(struct connection *connection)
{
	if (connection->is_woken)
		TAILQ_REMOVE(&connection->front->woken, connection, woken_link);
	connection->is_woken = false;
}

/* This resets it, unless end_close_in_order() has come first. */
static void drop(struct connection *connection)
{
	struct front *front = connection->front;

	exchange_destroy(connection->exchange);
	end_close(&connection->client.end);
	forget_wake(connection);
	TAILQ_REMOVE(&front->connections, connection, link);
	front->count--;
	free(connection);
}

static void leave_exchange(struct connection *connection, uint64_t limit_ns)
{
	exchange_destroy(connection->exchange);
	connection->exchange = NULL;
	if (connection->front->pool->stopping)
		limit_ns = MIN(limit_ns, LAST_CALL_NS);
	connection->client.deadline_ns = monotonic_ns() + limit_ns;
}

static enum step discard_input(struct end *end)
{
	char bytes[16 * KIB];

	/* With MSG_TRUNC, TCP copies nothing. */
	if (end_receive(end, bytes, sizeof(bytes), MSG_TRUNC))
		return STEP_MOVED;
	return end->has_ended ? STEP_CUT : STEP_WAITS;
}

static enum step take_step(struct connection *connection)
{
	struct end *end = &connection->client.end;
	char first;

	if (connection->is_closing)
		return discard_input(end);
	if (connection->exchange)
		return exchange_step(connection->exchange);
	if (!end_receive(end, &first, 1, MSG_PEEK))
		return end->has_ended ? STEP_CLOSE : STEP_WAITS;
	if (first == '\r' || first == '\n')
		return end_receive(end, &first, 1, 0) ? STEP_MOVED : STEP_WAITS;
	connection->exchange = exchange_create(connection->front->pool, &connection->client);
	return connection->exchange ? STEP_MOVED : STEP_CUT;
}

static void watch_deadline(struct connection *connection)
{
	struct watch *sweep = &connection->front->sweep;

	sweep->due_ns = MIN(sweep->due_ns ?: UINT64_MAX, connection->client.deadline_ns);
}

static void advance(struct connection *connection)
{
	struct front *front = connection->front;
	enum step step = STEP_MOVED;

	forget_wake(connection);
	TAILQ_REMOVE(&front->connections, connection, link);
	TAILQ_INSERT_TAIL(&front->connections, connection, link);
	connection->client.connection_count = front->count;
	for (unsigned int i = 0; i < STEPS_IN_TURN && step != STEP_WAITS; i++) {
		step = take_step(connection);
		if (step == STEP_CUT) {
			drop(connection);
			return;
		}
		if (step == STEP_IDLE)
			leave_exchange(connection, IDLE_LIMIT_NS);
		if (step == STEP_CLOSE) {
			leave_exchange(connection, CLOSING_LIMIT_NS);
			end_close_in_order(&connection->client.end);
			connection->is_closing = true;
		}
	}
	if (step != STEP_WAITS)
		wake(&connection->client);
	watch_deadline(connection);
}

void front_advance_woken(struct front *front)
{
	struct connection *last = NULL, *connection;

	if (!front)
		return;
	TAILQ_FOREACH(connection, &front->woken, woken_link)
	last = connection;
	/* One that has more to do goes behind the last, for the next turn. */
	for (bool is_done = !last; !is_done;) {
		connection = TAILQ_FIRST(&front->woken);
		is_done = connection == last;
		advance(connection);
	}
}

/* One at a time, since each may close a descriptor that the next is for. */
static void on_events(struct watch *watch)
{
	struct front *front = container_of(watch, struct front, events);
	struct epoll_event event;

	front_advance_woken(front);
	for (unsigned int i = 0; i < EVENTS_IN_TURN && epoll_wait(watch->fd, &event, 1, 0) > 0;
	     i++) {
		struct end *end = event.data.ptr;

		end_note_events(end, event.events);
		advance(container_of(end->owner, struct connection, client));
	}
}

static void close_idle(struct connection *connection)
{
	end_close_in_order(&connection->client.end);
	drop(connection);
}

static void on_sweep(struct watch *watch)
{
	struct front *front = container_of(watch, struct front, sweep);
	uint64_t now_ns = monotonic_ns();

	for (struct connection *connection = TAILQ_FIRST(&front->connections), *next; connection;
	     connection = next) {
		next = TAILQ_NEXT(connection, link);
		if (connection->client.deadline_ns > now_ns) {
			watch_deadline(connection);
		} else if (connection->exchange) {
			exchange_expire(connection->exchange);
			wake(&connection->client);
		} else {
			close_idle(connection);
		}
	}
	if (watch->due_ns)
		watch->due_ns = MAX(watch->due_ns, now_ns + SWEEP_INTERVAL_NS);
}

/* The limit leaves room for more than those that have a guest, or wait for one. */
static void make_room(struct front *front)
{
	struct connection *connection;

	TAILQ_FOREACH(connection, &front->connections, link)
	{
		if (!connection->exchange) {
			close_idle(connection);
			return;
		}
		if (!exchange_is_with_pool(connection->exchange)) {
			drop(connection);
			return;
		}
	}
}

void front_accept(struct front *front, int fd, uint16_t guest_port)
{
	struct connection *connection = malloc(sizeof(*connection));
	struct client *client;

	if (!connection) {
		close(fd);
		return;
	}
	if (front->count >= front->limit)
		make_room(front);
	*connection =
		(struct connection){ front, .client = { .guest_port = guest_port, .wake = wake } };
	client = &connection->client;
	client->deadline_ns = monotonic_ns() + IDLE_LIMIT_NS;
	TAILQ_INSERT_TAIL(&front->connections, connection, link);
	front->count++;
	if (end_open(&client->end, fd, &front->events.fd, client) ||
	    getpeername(fd, &client->address.any, &(socklen_t){ sizeof(client->address) }))
		drop(connection);
	else
		advance(connection);
}

void front_stop(struct front *front)
{
	uint64_t deadline_ns = monotonic_ns() + LAST_CALL_NS;
	struct connection *connection;

	if (!front)
		return;
	TAILQ_FOREACH(connection, &front->connections, link)
	{
		if (!connection->exchange)
			connection->client.deadline_ns = deadline_ns;
		watch_deadline(connection);
	}
}

unsigned int front_count_connections(const struct front *front)
{
	return front ? front->count : 0;
}

struct front *front_create(struct pool *pool, unsigned int connection_limit, struct error *err)
{
	struct front *front = allocate(sizeof(*front), err);

	if (!front)
		return NULL;
	*front = (struct front){
		.pool = pool,
		.events = { .fd = epoll_create1(EPOLL_CLOEXEC),
			    .events = POLLIN,
			    .ready = on_events },
		.sweep.ready = on_sweep,
		.connections = TAILQ_HEAD_INITIALIZER(front->connections),
		.woken = TAILQ_HEAD_INITIALIZER(front->woken),
		.limit = connection_limit,
	};
	if (front->events.fd < 0) {
		error_set_errno(err, "cannot create an epoll");
		free(front);
		return NULL;
	}
	loop_add(&pool->loop, &front->events);
	loop_add(&pool->loop, &front->sweep);
	return front;
}

void front_destroy(struct front *front)
{
	if (!front)
		return;
	loop_remove(&front->events);
	loop_remove(&front->sweep);
	close(front->events.fd);
	front->events.fd = -1;
	for (struct connection *connection = TAILQ_FIRST(&front->connections), *next; connection;
	     connection = next) {
		next = TAILQ_NEXT(connection, link);
		drop(connection);
	}
	free(front);
}
