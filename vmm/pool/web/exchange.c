/*
 * A request joins the queue as one end of a socket pair, once its body is whole or fills the
 * buffer. Its guest is let go as soon as the answer is whole, even if the client has yet to take it
 * all.
 */
#include "vmm/pool/web/exchange.h"

#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "vmm/pool/web/access.h"
#include "vmm/pool/web/heads.h"

#define MAX_HEAD_WAIT_S 10U

/* What nginx logs for a client that left before its answer. */
#define STATUS_CLIENT_LEFT 499

#ifndef SO_PASSRIGHTS
#define SO_PASSRIGHTS 83
#endif

/* A stream that never ends must not keep the pool from stopping. */
static void renew(struct exchange *exchange)
{
	if (!exchange->pool->stopping)
		allow(exchange, exchange->pool->options->timeout_s);
}

bool exchange_is_with_pool(const struct exchange *exchange)
{
	return exchange->request.is_queued || exchange->request.guest;
}

static void release_guest(struct exchange *exchange, enum verdict verdict)
{
	if (exchange->guest.fd < 0)
		return;
	pool_withdraw(exchange->pool, &exchange->request);
	pool_count(exchange->pool, &exchange->request, verdict);
	end_close(&exchange->guest);
}

/* Once an answer has begun, only a reset can say that it is not whole. The cause must last. */
static void fail_request(struct exchange *exchange, unsigned int status, enum verdict verdict,
			 const char *cause)
{
	release_guest(exchange, verdict);
	exchange->failure = cause;
	if (exchange->phase > PHASE_ASKING) {
		exchange->phase = PHASE_CUT;
		return;
	}
	heads_answer_error(exchange, status, cause);
}

static void fail_guest(struct exchange *exchange, const char *cause, const char *remedy)
{
	report("request %s has failed, because %s; %s", exchange->request.id, cause, remedy);
	fail_request(exchange, 502, VERDICT_FAILED, cause);
}

static void abandon(struct exchange *exchange)
{
	release_guest(exchange, VERDICT_ABANDONED);
	exchange->status = exchange->status ?: STATUS_CLIENT_LEFT;
	exchange->failure = "the client has left";
	exchange->phase = PHASE_CUT;
}

/* What the worker has written can still be read. */
static void on_ended(struct pool *pool, struct pool_request *request, enum verdict verdict)
{
	struct exchange *exchange = container_of(request, struct exchange, request);

	exchange->has_verdict = true;
	exchange->verdict = verdict;
	exchange->client->wake(exchange->client);
}

static int join_queue(struct exchange *exchange)
{
	struct client *client = exchange->client;
	struct pool_request *request = &exchange->request;
	struct error ignored;
	int pair[2];

	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0, pair))
		return -1;
	/* For the reason in channel.h. It takes Linux 6.16. */
	setsockopt(pair[0], SOL_SOCKET, SO_PASSRIGHTS, &(int){ 0 }, sizeof(int));
	if (end_open(&exchange->guest, pair[0], client->end.epoll_fd, client)) {
		close(pair[1]);
		return -1;
	}
	request->fd = pair[1];
	request->order = (struct order){ client->guest_port, .is_http = true };
	request->ended = on_ended;
	return pool_submit(exchange->pool, request, &ignored);
}

static bool dispatch(struct exchange *exchange)
{
	const struct flow *up = &exchange->flows->up;

	if (exchange->phase != PHASE_READING || up->reader.phase == HTTP_IN_HEAD)
		return false;
	if (up->reader.phase != HTTP_ENDED && flow_unsent_bytes(up) < FLOW_FULL_BYTES)
		return false;
	if (exchange->is_own) {
		heads_answer_own(exchange);
	} else if (join_queue(exchange)) {
		fail_request(exchange, 503, VERDICT_REFUSED,
			     "every guest is busy, and the queue is full");
	} else {
		exchange->phase = PHASE_ASKING;
		heads_await_answer(exchange);
		allow(exchange, exchange->pool->options->timeout_s);
	}
	return true;
}

/* Moving bytes. Each of these returns whether it has done anything. */

static bool fill_input(struct flow *flow, struct end *from)
{
	if (flow_unsent_bytes(flow) >= FLOW_FULL_BYTES)
		return false;
	if (flow->input_start == flow->input_end) {
		flow->input_start = 0;
		flow->input_end = end_receive(from, flow->input, sizeof(flow->input), 0);
	}
	return flow->input_start < flow->input_end;
}

static bool has_run_dry(const struct flow *flow, const struct end *from)
{
	return from->has_ended && flow->input_start == flow->input_end;
}

static void pass_input(struct flow *flow)
{
	flow_put_body(flow, flow->input + flow->input_start, flow->input_end - flow->input_start);
	flow->input_start = flow->input_end;
}

/* Returns false if the message is refused. */
static bool parse_input(struct flow *flow)
{
	ssize_t taken_bytes = http_read(&flow->reader, flow->input + flow->input_start,
					flow->input_end - flow->input_start);

	if (taken_bytes < 0)
		return false;
	flow->input_start += taken_bytes;
	if (flow->reader.phase == HTTP_ENDED)
		flow_put_end(flow);
	return true;
}

static bool send_output(struct flow *flow, struct end *to)
{
	size_t sent_bytes =
		end_send(to, flow->output + flow->output_start, flow_unsent_bytes(flow));

	flow->output_start += sent_bytes;
	return sent_bytes;
}

static bool take_from_client(struct exchange *exchange)
{
	struct flow *up = &exchange->flows->up;
	struct end *client = &exchange->client->end;
	bool is_tunnel = exchange->phase == PHASE_TUNNEL;

	if (exchange->phase >= PHASE_FLUSHING || (up->reader.phase == HTTP_ENDED && !is_tunnel))
		return false;
	if (!fill_input(up, client)) {
		if (has_run_dry(up, client) && !is_tunnel)
			abandon(exchange);
		return false;
	}
	if (is_tunnel)
		pass_input(up);
	else if (!parse_input(up))
		fail_request(exchange, up->reader.refusal, VERDICT_ABANDONED, up->reader.reason);
	/* A trickle of an upload does not keep a guest. */
	if (is_tunnel || up->body_bytes - exchange->renewed_at_bytes >= FLOW_FULL_BYTES) {
		exchange->renewed_at_bytes = up->body_bytes;
		renew(exchange);
	}
	return true;
}

static void shut_guest(struct exchange *exchange)
{
	if (!exchange->has_shut_guest)
		shutdown(exchange->guest.fd, SHUT_WR);
	exchange->has_shut_guest = true;
	exchange->guest.is_broken = true;
}

/* A guest that takes no more may still answer. */
static bool give_to_guest(struct exchange *exchange)
{
	struct flow *up = &exchange->flows->up;
	bool has_moved;

	if (exchange->guest.fd < 0)
		return false;
	has_moved = send_output(up, &exchange->guest);
	if (exchange->guest.is_broken && flow_unsent_bytes(up)) {
		up->output_start = up->output_end;
		has_moved = true;
	}
	if (exchange->phase == PHASE_TUNNEL && !flow_unsent_bytes(up) &&
	    has_run_dry(up, &exchange->client->end))
		shut_guest(exchange);
	return has_moved;
}

static void complete(struct exchange *exchange)
{
	release_guest(exchange, VERDICT_SERVED);
	exchange->phase = PHASE_FLUSHING;
	allow(exchange, exchange->pool->options->timeout_s);
}

/* A Unix socket has no reset, so only the worker can say whether the guest closed in order. */
static void on_guest_dry(struct exchange *exchange)
{
	struct flow *down = &exchange->flows->down;

	if (exchange->phase == PHASE_ASKING) {
		fail_guest(exchange, "the guest has closed the connection without an answer",
			   "check its port and its console");
	} else if (exchange->phase == PHASE_ANSWERING && down->reader.framing != HTTP_BY_CLOSING) {
		fail_guest(exchange, "the guest's answer was cut short", "check its console");
	} else if (!exchange->has_verdict) {
		shut_guest(exchange);
	} else if (exchange->verdict == VERDICT_SERVED) {
		flow_put_end(down);
		complete(exchange);
	} else {
		fail_guest(exchange, "the guest has reset the connection", "check its console");
	}
}

static bool take_from_guest(struct exchange *exchange)
{
	struct flow *down = &exchange->flows->down;
	enum phase phase = exchange->phase;

	if (exchange->guest.fd < 0)
		return false;
	if (exchange->has_verdict && exchange->verdict == VERDICT_TIMED_OUT) {
		exchange_expire(exchange);
		return true;
	}
	if (!fill_input(down, &exchange->guest)) {
		if (has_run_dry(down, &exchange->guest))
			on_guest_dry(exchange);
		return exchange->phase != phase;
	}
	if (phase == PHASE_TUNNEL)
		pass_input(down);
	else if (!parse_input(down))
		fail_guest(exchange, "the guest's answer is not valid HTTP", down->reader.reason);
	else if (down->reader.phase == HTTP_ENDED && exchange->phase == PHASE_ASKING)
		heads_await_answer(exchange);
	else if (down->reader.phase == HTTP_ENDED && exchange->phase == PHASE_ANSWERING)
		complete(exchange);
	if (exchange->phase > PHASE_ASKING)
		renew(exchange);
	return true;
}

/*
 * A client that has sent all may have gone, or may be waiting. Every status line starts with an H,
 * so that is sent early. One that has gone answers it with a reset.
 */
static void probe(struct exchange *exchange)
{
	struct end *client = &exchange->client->end;

	if (exchange->phase != PHASE_ASKING || !client->is_leaving || exchange->has_probed ||
	    flow_unsent_bytes(&exchange->flows->down))
		return;
	exchange->early_bytes = end_send(client, "H", 1);
	exchange->has_probed = exchange->early_bytes;
}

/* Once an answer has begun there is nothing to probe with, so a quiet one gets a last second. */
static bool has_left_stream(const struct exchange *exchange)
{
	return exchange->phase == PHASE_ANSWERING && exchange->client->end.is_leaving &&
	       !exchange->has_probed && !flow_unsent_bytes(&exchange->flows->down);
}

static bool give_to_client(struct exchange *exchange)
{
	uint64_t *deadline_ns = &exchange->client->deadline_ns;
	bool has_moved = send_output(&exchange->flows->down, &exchange->client->end);

	if (has_moved && exchange->phase == PHASE_FLUSHING)
		renew(exchange);
	probe(exchange);
	if (has_left_stream(exchange))
		*deadline_ns = MIN(*deadline_ns, monotonic_ns() + NS_PER_S);
	return has_moved;
}

/* From one request to the next. */

static void reset_flow(struct flow *flow, struct exchange *owner)
{
	flow->owner = owner;
	flow->output_start = flow->output_end = flow->body_bytes = 0;
	flow->is_chunked = false;
}

/* Only the client's input is kept, which may have the next request. */
static void begin(struct exchange *exchange)
{
	struct flows *flows = exchange->flows;

	*exchange = (struct exchange){ exchange->pool, exchange->client, flows, .guest.fd = -1,
				       .start_ns = monotonic_ns() };
	reset_flow(&flows->up, exchange);
	reset_flow(&flows->down, exchange);
	flows->down.input_start = flows->down.input_end;
	heads_await_request(exchange);
	pool_name_request(exchange->pool, exchange->request.id);
	allow(exchange, MIN(exchange->pool->options->timeout_s, MAX_HEAD_WAIT_S));
}

static void record(const struct exchange *exchange)
{
	struct pool *pool = exchange->pool;
	struct access access = {
		.client = &exchange->client->address,
		.head = &exchange->flows->up.reader,
		.request = &exchange->request,
		.status = exchange->status,
		.body_bytes = exchange->flows->down.body_bytes,
		.duration_ns = monotonic_ns() - exchange->start_ns,
		.failure = exchange->failure,
	};

	if (exchange->is_own || !exchange->client->guest_port)
		return;
	if (exchange->status != STATUS_CLIENT_LEFT)
		pool->stats.responses[exchange->status / 100]++;
	if (pool->access_log)
		access_log_add(pool->access_log, pool->options->logs_json, &access);
}

/* Some clients send an empty line after a body. */
static bool has_next_request(struct flow *up)
{
	while (up->input_start < up->input_end &&
	       (up->input[up->input_start] == '\r' || up->input[up->input_start] == '\n'))
		up->input_start++;
	return up->input_start < up->input_end;
}

static enum step finish(struct exchange *exchange)
{
	record(exchange);
	if (exchange->phase == PHASE_CUT)
		return STEP_CUT;
	if (exchange->is_last)
		return STEP_CLOSE;
	if (!has_next_request(&exchange->flows->up))
		return STEP_IDLE;
	begin(exchange);
	return STEP_MOVED;
}

enum step exchange_step(struct exchange *exchange)
{
	struct flows *flows = exchange->flows;
	bool has_moved = take_from_client(exchange);

	has_moved |= dispatch(exchange);
	has_moved |= give_to_guest(exchange);
	has_moved |= take_from_guest(exchange);
	if (flows->up.overflowed || flows->down.overflowed) {
		fail_request(exchange, 502, VERDICT_FAILED, "a buffer was too small");
		exchange->phase = PHASE_CUT;
	}
	has_moved |= give_to_client(exchange);
	if (exchange->phase == PHASE_CUT ||
	    (exchange->phase == PHASE_FLUSHING && !flow_unsent_bytes(&flows->down)))
		return finish(exchange);
	if (exchange->client->end.is_broken) {
		abandon(exchange);
		return finish(exchange);
	}
	return has_moved ? STEP_MOVED : STEP_WAITS;
}

/* The time that a request has waited for its guest does not count against the guest. */
void exchange_expire(struct exchange *exchange)
{
	uint64_t limit_ns = exchange->pool->options->timeout_s * NS_PER_S;
	uint64_t taken_ns = exchange->request.taken_ns;

	if (has_left_stream(exchange))
		abandon(exchange);
	else if (exchange->phase == PHASE_READING)
		fail_request(exchange, 408, VERDICT_ABANDONED, "the request was not sent in time");
	else if (exchange->phase == PHASE_ASKING && !taken_ns)
		fail_request(exchange, 504, VERDICT_TIMED_OUT, "no guest was free in time");
	else if (exchange->phase == PHASE_ASKING && monotonic_ns() < taken_ns + limit_ns)
		exchange->client->deadline_ns = taken_ns + limit_ns;
	else if (exchange->phase == PHASE_ASKING)
		fail_request(exchange, 504, VERDICT_TIMED_OUT, "the guest did not answer in time");
	else
		fail_request(exchange, 504, VERDICT_TIMED_OUT,
			     "the answer stood still for too long");
}

struct exchange *exchange_create(struct pool *pool, struct client *client)
{
	struct error ignored;
	struct exchange *exchange = allocate(sizeof(*exchange), &ignored);
	struct flows *flows = sparse_allocate(sizeof(*flows), &ignored);

	if (!exchange || !flows || madvise(flows, sizeof(*flows), MADV_WIPEONFORK)) {
		sparse_free(flows, sizeof(*flows));
		free(exchange);
		return NULL;
	}
	*exchange = (struct exchange){ .pool = pool, .client = client, .flows = flows };
	begin(exchange);
	return exchange;
}

void exchange_destroy(struct exchange *exchange)
{
	if (!exchange)
		return;
	release_guest(exchange, VERDICT_FAILED);
	sparse_free(exchange->flows, sizeof(*exchange->flows));
	free(exchange);
}
