/* What an exchange knows of its connection. */
#pragma once

#include "vmm/pool/internal.h"
#include "vmm/pool/web/end.h"

struct client {
	struct end end; /* it owns the guest's end too */
	union ip_address address;
	uint16_t guest_port;  /* 0 for the metrics */
	uint64_t deadline_ns; /* when to call exchange_expire() */
	unsigned int connection_count;
	void (*wake)(struct client *client); /* asks for a step that no event will ask for */
};
