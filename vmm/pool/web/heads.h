/* The state of an exchange. exchange.c moves its bytes, and heads.c says what they are. */
#pragma once

#include "vmm/pool/web/client.h"
#include "vmm/pool/web/flow.h"

enum phase {
	PHASE_READING,	 /* it has not joined the queue */
	PHASE_ASKING,	 /* the guest has not begun its answer */
	PHASE_ANSWERING, /* it has */
	PHASE_TUNNEL,
	PHASE_FLUSHING, /* all of the answer is in the buffer */
	PHASE_CUT,
};

struct flows {
	struct flow up, down;
};

struct exchange {
	struct pool *pool;
	struct client *client;
	struct flows *flows; /* which a forked process finds empty, since they are other people's */

	/* The rest starts afresh for each request. */
	enum phase phase;
	struct end guest;
	struct pool_request request;
	bool has_verdict; /* from the pool */
	enum verdict verdict;
	uint64_t start_ns, renewed_at_bytes;
	unsigned int status;
	const char *failure;
	bool is_own; /* it is for the health path or the metrics */
	bool is_last;
	bool has_shut_guest, has_probed;
	size_t early_bytes; /* of the next status line, which have been sent */
};

static inline void allow(struct exchange *exchange, unsigned int limit_s)
{
	exchange->client->deadline_ns = monotonic_ns() + limit_s * NS_PER_S;
}

/* Each sets a reader up, so that what it reads is written to its flow's output. */
void heads_await_request(struct exchange *exchange);
void heads_await_answer(struct exchange *exchange);

/* Each writes a whole answer, and moves on to PHASE_FLUSHING. */
void heads_answer_own(struct exchange *exchange);
void heads_answer_error(struct exchange *exchange, unsigned int status, const char *cause);
