/* The strategies that start the clock on a guest which is ready, as those of a pool are. */
#pragma once

#include "vmm/bench/ask.h"

/* Start with the first four. */
struct standby {
	struct session *session;
	const struct experiment *experiment;
	const struct method *method;
	struct assignment *assignment;

	enum {
		STANDBY_WAKING,
		STANDBY_SETTLING,
		STANDBY_READY,
		STANDBY_ASKED,
		STANDBY_DONE,
	} phase;
	bool is_warm; /* the next request is the one to time */
	struct watch timer;
	const struct bench_request *request, *warm_up;
	int request_fd;	    /* for a text */
	struct asker asker; /* for any other, with the task that runs it */
	struct agent_task task;
	struct paging before; /* as it was asked */
	uint64_t rewind_ns, end_ns;
};

/* For RAM that has been restored with no guest. The first starts the session's timeline anew. */
int standby_prepare_replay(struct standby *standby, struct error *err);
int standby_rewind_replay(struct standby *standby, struct error *err);

/* For a guest that has been restored, and has yet to run. Takes the place of its input. */
int standby_prepare_guest(struct standby *standby, struct error *err);

/* Call whenever its machine has notified. */
void standby_update(struct standby *standby);
