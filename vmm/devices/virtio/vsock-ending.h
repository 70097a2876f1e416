/* How a vsock connection ended. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define VSOCK_TAIL_BYTES 16

struct vsock_ending {
	uint32_t port;
	bool is_in_order;  /* the guest had said that it had sent all, and did not just close */
	bool is_abandoned; /* its client had gone */
	uint8_t tail[VSOCK_TAIL_BYTES]; /* of what the guest sent */
};
