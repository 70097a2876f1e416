/* What a pool and one of its workers say to each other, in packets. A worker is untrusted. */
#pragma once

#include <stdint.h>

/* To the worker, with a connection. To close the channel tells it to end. */
struct order {
	uint16_t guest_port; /* 0 for a client of vsock, which starts with its CONNECT line */
};

/* From the worker, as one byte. The two alternate. */
enum news {
	NEWS_READY = 1,
	NEWS_DONE,
};
