/*
 * A restored guest that is kept ready for a request, and rewound after it. It runs until it has
 * woken and settled, and is then paused, so that it costs no CPU and its timers do not come due.
 */
#pragma once

#include "vmm/core/vm.h"

struct standby;

/* Each is optional. */
struct standby_ops {
	void (*awake)(struct standby *standby);	  /* it can be taken from now on */
	void (*settled)(struct standby *standby); /* it has been paused */
};

struct standby {
	const struct standby_ops *ops;
	struct vm *vm;
	enum {
		STANDBY_WAKING,
		STANDBY_SETTLING,
		STANDBY_SETTLED,
		STANDBY_TAKEN,
	} phase;
	struct watch timer;
	uint64_t earlier_faults; /* those that are not the request's doing */
};

/* For a VM that has been restored, and has yet to run. */
int standby_start(struct standby *standby, const struct standby_ops *ops, struct vm *vm,
		  struct error *err);

/* Call whenever its machine has notified. */
void standby_update(struct standby *standby);

/* Lets it run for a request, which may have been given to it just before. */
int standby_take(struct standby *standby, struct error *err);

/* Pauses it after that. Gives the request's faults, and what is mapped now. */
int standby_finish(struct standby *standby, struct paging *request, struct error *err);

/* It wakes again once it is resumed. */
int standby_rewind(struct standby *standby, struct rewind_result *result, struct error *err);
