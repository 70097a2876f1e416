/* The state that KVM holds: vCPUs, interrupt controllers and the clock. The vCPUs are parked. */
#pragma once

#include "vmm/machine/machine.h"
#include "vmm/machine/records.h"

int kvm_state_save(struct machine *machine, struct buffer *state, struct error *err);

/* KVM touches guest memory while it does this, so the pager must be running. */
int kvm_state_load(struct machine *machine, struct saved_state *saved, struct error *err);

/* For vCPUs that have run, before other state is loaded: KVM drops what it was doing for them. */
int kvm_state_quiesce(const struct machine *machine, struct error *err);
