/*
 * What a pool and one of its workers say to each other. A worker is untrusted, so it answers
 * through a pipe: over a socket it could send a descriptor that takes for ever to close.
 */
#pragma once

#include <stdint.h>

/* The ends that one side has. */
struct pool_channel {
	int orders_fd, news_fd;
};

/* To the worker, as a packet with a connection. To shut the socket down tells it to end. */
struct order {
	uint16_t guest_port; /* 0 for a client of vsock, which starts with its CONNECT line */
};

/* From the worker, as one byte. The two alternate. */
enum news {
	NEWS_READY = 1,
	NEWS_DONE,
};
