/* Moves a machine to another thaw, on a thread of its own. */
#pragma once

#include "restore/migration/sender.h"
#include "vmm/session/job-progress.h"
#include "vmm/session/migration/endpoint.h"

enum departure_phase {
	DEPARTURE_NONE,
	DEPARTURE_SETUP,
	DEPARTURE_PRECOPY,
	DEPARTURE_POSTCOPY,
	DEPARTURE_INTERRUPTED, /* post-copy, with the link down */
	DEPARTURE_OVER,
};

/* The machine is notified of each change of phase, and now and then of progress. */
struct departure {
	/* Set by the owner. */
	struct machine *machine;
	struct endpoint endpoint;
	bool precopy;
	unsigned int outage_limit_s;

	_Atomic enum departure_phase phase;
	struct job_progress job_progress;
	atomic_bool decided; /* by whichever comes first: the switch, or a cancellation */

	/* The thread's, until the phase is DEPARTURE_OVER. */
	int status;
	struct error error;
	struct sender_counters counters;
	uint64_t downtime_ns, total_ns;

	struct thread thread;
	bool cancelled;
	int stop_fd;
};

int departure_start(struct departure *departure, struct error *err);

/* After the switch this would lose the guest, so it then takes `force`. Returns false if late. */
bool departure_cancel(struct departure *departure, bool force);

/* Waits for the thread. If the guest has left, or been lost, this ends the machine. */
void departure_finish(struct departure *departure);
