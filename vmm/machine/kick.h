/*
 * How any thread makes vCPUs leave the guest, even one that comes before the machine or outlasts
 * it.
 */
#pragma once

#include <signal.h>
#include <stdatomic.h>
#include <unistd.h>

#include "vmm/machine/x86/layout.h"

/* Interrupts a system call, on a thread that has unblocked it. */
#define SIGKICK SIGUSR1

struct kick_list {
	_Atomic pid_t thread_ids[MAX_VCPUS]; /* each is 0 while its vCPU is parked */
};

static inline void kick_first(const struct kick_list *list, unsigned int count)
{
	for (unsigned int i = 0; i < count; i++) {
		pid_t thread_id = list->thread_ids[i];

		if (thread_id)
			tgkill(getpid(), thread_id, SIGKICK);
	}
}
