/* A virtual CPU, and the thread that runs it. */
#pragma once

#include "vmm/machine/machine.h"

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
