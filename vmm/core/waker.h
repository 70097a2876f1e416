/* Has the agent wake a guest and do its job, and limits the time that the waking takes. */
#pragma once

#include "vmm/core/agent/task.h"
#include "vmm/core/part.h"

struct waker {
	struct part part;
	const struct agent_config *config; /* set by the owner */
	struct agent_task task;
	struct watch limit;
	bool has_begun;
};

extern const struct part_ops waker_ops;

/* Once the guest has run, and again after each rewind. */
int waker_begin(struct waker *waker, struct error *err);

/* Whether the guest has woken, and has whatever agent it needs. */
bool waker_is_done(const struct waker *waker);
