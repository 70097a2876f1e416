/* Sets up a new VM and its vCPUs, as a PC is when its firmware has run. */
#pragma once

#include "vmm/machine/machine.h"

/* `saved` is the CPUID table of a snapshot, or NULL. Fills in what the model leaves open. */
int platform_create(struct machine *machine, const struct cpuid *saved, struct error *err);
int platform_setup_vcpu(struct vcpu *vcpu, struct error *err);

/* The part that a restore gets from its snapshot. */
int platform_prepare_boot(struct machine *machine, struct error *err);
