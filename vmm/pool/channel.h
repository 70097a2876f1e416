/*
 * What a pool and one of its workers say to each other. A worker is untrusted, so it answers
 * through a pipe: over a socket it could send a descriptor that takes for ever to close.
 */
#pragma once

#include "vmm/machine/paging.h"

#define CAUSE_BYTES 512

/* The ends that one side has. */
struct pool_channel {
	int orders_fd, news_fd;
	int console_fd; /* a pipe too; -1 if the console is dropped */
};

/* To the worker, as a packet with a connection. To shut the socket down tells it to end. */
struct order {
	uint16_t guest_port; /* 0 for a client of vsock, which starts with its CONNECT line */
	bool is_http;	     /* the other end is the pool, which hangs up once it has the answer */
};

enum outcome {
	OUTCOME_SERVED,
	OUTCOME_CUT,	   /* by the guest */
	OUTCOME_ABANDONED, /* by the client */
};

/* From the worker, in one write. NEWS_READY and NEWS_DONE alternate. */
struct news {
	enum {
		NEWS_READY = 1,
		NEWS_CLOSED, /* the request is over, and the guest lingers until NEWS_DONE */
		NEWS_DONE,
		NEWS_ENDED
	} kind;
	struct paging request;	 /* when done: its faults, and what was mapped at its end */
	enum outcome outcome;	 /* when closed or done */
	char cause[CAUSE_BYTES]; /* when ended */
};
