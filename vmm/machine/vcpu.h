/* A virtual CPU, and the thread that runs it. */
#pragma once

#include <signal.h>
#include <stdatomic.h>

#include "vmm/machine/kick.h"
#include "vmm/machine/kvm.h"

struct machine;

/* Its own thread has a vCPU while it runs. While it is parked, the holder of the machine does. */
struct vcpu {
	struct machine *machine;
	unsigned int index;
	int fd;
	int stats_fd; /* opened at the start, since to open it waits for the vCPU to stop */
	struct kvm_run *run;
	size_t run_bytes;
	struct thread thread;
	_Atomic pid_t thread_id; /* 0 until it has started */

	/* Shared with the thread's signal handlers. */
	atomic_bool in_guest;
	_Atomic uint64_t poisoned_addr; /* the host address that the guest failed to touch, or 0 */
};

/* Sets up machine->vcpus[index], with its thread parked. */
int vcpu_create(struct machine *machine, unsigned int index, struct error *err);

/* The machine must have ended. */
void vcpu_destroy(struct vcpu *vcpu);

/* Makes the thread leave KVM_RUN, or whatever else it is blocked in. */
static inline void vcpu_kick(struct vcpu *vcpu)
{
	pthread_kill(vcpu->thread.id, SIGKICK);
}

/* Keeps the guest's watchdogs from taking the time that it stood still for a lock-up. */
void vcpu_excuse_pause(const struct vcpu *vcpu);

/* Installs the handlers for kicks, and for the faults of vCPUs and devices on bad pages. */
void vcpu_handle_signals(void);

/* Lets kicks through to the calling thread. */
void vcpu_accept_kicks(void);
