/* The strategies that start the clock on a guest which is waiting on standby, as a pool's are. */
#pragma once

#include "vmm/bench/ask.h"
#include "vmm/core/standby.h"

/* Start with the first four. */
struct waiter {
	struct vm *vm;
	const struct experiment *experiment;
	const struct method *method;
	struct assignment *assignment;

	struct standby standby;
	bool is_warm; /* the next request is the one to time */
	struct watch due_timer;
	const struct bench_request *request, *warm_up;
	int request_fd;	    /* for a text */
	struct asker asker; /* for any other, with the task that runs it */
	struct agent_task task;

	/* Of the request that is timed. The last is 0 until that has been answered. */
	uint64_t rewind_ns, end_ns;
};

/* For RAM that has been restored with no guest. The first starts the VM's timeline anew. */
int waiter_prepare_replay(struct waiter *waiter, struct error *err);
int waiter_rewind_replay(struct waiter *waiter, struct error *err);

/* Returns the descriptor that a guest is to have as its input. */
int waiter_open_input(struct waiter *waiter, struct error *err);

/* For a guest that has been restored, and has yet to run. */
int waiter_prepare_guest(struct waiter *waiter, struct error *err);

/* Call the first whenever its machine has notified, and the second when it has met its goal. */
void waiter_update(struct waiter *waiter);
void waiter_take_answer(struct waiter *waiter);
