/* Moves a machine to another thaw. */
#pragma once

#include "restore/migration/sender.h"
#include "vmm/core/migration/endpoint.h"
#include "vmm/core/vm.h"

enum departure_phase {
	DEPARTURE_SETUP,
	DEPARTURE_PRECOPY,
	DEPARTURE_POSTCOPY,
	DEPARTURE_INTERRUPTED, /* post-copy, with the link down */
};

/* Each change of phase counts as progress. If the guest has left, or been lost, the VM ends. */
struct departure {
	/* The caller sets these, and the operation's hooks. */
	struct operation operation;
	struct endpoint endpoint;
	bool precopy;
	unsigned int outage_limit_s;

	_Atomic enum departure_phase phase;
	atomic_bool decided; /* by whichever comes first: the switch, or a cancellation */

	/* The thread's, until it is over. */
	bool has_handed_over;
	struct sender_counters counters;
	uint64_t downtime_ns, total_ns;

	bool cancelled;
	int stop_fd;
};

int departure_start(struct departure *departure, struct vm *vm, struct error *err);

/* For one that is in progress. Returns false after the switch, when that would lose the guest. */
bool departure_cancel(struct departure *departure);
