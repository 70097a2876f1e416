/* Sets up a new VM and its vCPUs, as a PC is when its firmware has run. */
#pragma once

#include "vmm/machine/machine.h"

/* `saved` is the CPUID table of a snapshot, or NULL. Fills in what the model leaves open. */
int platform_create(struct machine *machine, const struct cpuid *saved, struct error *err);
int platform_setup_vcpu(struct vcpu *vcpu, struct error *err);

/* The part that a restore gets from its snapshot. */
int platform_prepare_boot(struct machine *machine, struct error *err);

/* Tells KVM about the RAM, and to log writes if that is how they are now being tracked. */
int platform_set_memory(struct machine *machine, struct error *err);

/* Adds the pages that vCPUs, or KVM itself, have written since the last call. */
int platform_take_dirty_log(struct machine *machine, struct page_set *set, struct error *err);
