/* Puts an experiment's requests to a guest, and checks that what was timed is an answer. */
#pragma once

#include "vmm/bench/bench.h"
#include "vmm/core/vm.h"

/* For a request that goes through the agent. Set the last two. */
struct asker {
	struct agent_job job;
	const struct bench_request *request;
	struct timeline *timeline; /* unless NULL, starts anew as the request does */
};

struct agent_job *asker_job(struct asker *asker);

/* For a text, once the guest has printed what was awaited. */
int ask_check_text(struct vm *vm, const char *request, const char *awaited, struct error *err);
