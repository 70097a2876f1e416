/*
 * One direction of an exchange. A message is parsed and then written anew, so whoever gets it
 * cannot find its end anywhere but where we did. RFC 9110 and RFC 9112 have the rules.
 */
#pragma once

#include "vmm/host/http.h"

#define FLOW_INPUT_BYTES (32 * KIB)

/* With this much waiting to be sent, no more is parsed. */
#define FLOW_FULL_BYTES (64 * KIB)

/* What one input can add to that, with a head that it completes and the worst framing. */
#define FLOW_OUTPUT_BYTES (FLOW_FULL_BYTES + 2 * FLOW_INPUT_BYTES + HTTP_MAX_HEAD_BYTES)

struct flow {
	void *owner;
	size_t input_start, input_end;
	size_t output_start, output_end;
	bool is_chunked; /* as it is sent on */
	bool overflowed;
	uint64_t body_bytes;
	struct http_reader reader;
	char input[FLOW_INPUT_BYTES];
	char output[FLOW_OUTPUT_BYTES];
};

static inline size_t flow_unsent_bytes(const struct flow *flow)
{
	return flow->output_end - flow->output_start;
}

/* Each adds to the output. */

void flow_put(struct flow *flow, const void *bytes, size_t size_bytes);
void flow_print(struct flow *flow, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* The fields of the head that are meant for the far end, without those that we write ourselves. */
void flow_put_fields(struct flow *flow);

/* Those that say where the body ends. Without `may_chunk`, one of unknown length ends by closing.
 */
void flow_put_framing(struct flow *flow, bool may_chunk);

/* Every value of a field, as one list. Returns false if there is none. */
bool flow_put_list(struct flow *flow, const char *name);

void flow_put_body(struct flow *flow, const char *bytes, size_t size_bytes);

/* What follows the body, once the message has ended. */
void flow_put_end(struct flow *flow);
