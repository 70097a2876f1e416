/* Machine checks, which are how hardware tells a kernel that a page of memory is bad. */
#pragma once

#include "vmm/machine/machine.h"

/* Checks the MCG_CAP of a saved machine, or chooses one if *mcg_cap is 0. */
int mce_choose_capabilities(int kvm_fd, uint64_t *mcg_cap, struct error *err);

int mce_setup(struct vcpu *vcpu, struct error *err);

/* Reports a bad page to the vCPU that touched it. Fails if the guest could not take that. */
int mce_inject(struct vcpu *vcpu, uint64_t page, struct error *err);
