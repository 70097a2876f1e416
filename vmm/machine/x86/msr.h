/* Model-specific registers. */
#pragma once

#include "vmm/machine/machine.h"
#include "vmm/machine/records.h"

#define MSR_TSC		 0x10
#define MSR_FEATURE_CTL	 0x3a
#define MSR_CPU_FLAWS	 0x10a /* ARCH_CAPABILITIES */
#define MSR_TSX_CTRL	 0x122
#define MSR_MCG_STATUS	 0x17a
#define MSR_MISC_ENABLE	 0x1a0
#define MSR_MTRR_DEFAULT 0x2ff
#define MSR_MC0_CTL	 0x400
#define MSR_MCG_EXT_CTL	 0x4d0
#define MSR_TSC_DEADLINE 0x6e0
#define MSR_ASYNC_PF_ACK 0x4b564d07

/* Both return false if KVM refuses. */
bool msr_read(const struct vcpu *vcpu, uint32_t index, uint64_t *value);
bool msr_write(const struct vcpu *vcpu, uint32_t index, uint64_t value);

/* For each vCPU in turn, from the first. */
bool msr_write_tsc(const struct vcpu *vcpu, uint64_t value);

int msrs_save(const struct vcpu *vcpu, struct buffer *state, struct error *err);
int msrs_load(const struct vcpu *vcpu, struct saved_state *saved, struct error *err);

/* Appends the values that a new vCPU has in the registers which a saved state would not set. */
int msrs_read_omitted(const struct vcpu *vcpu, struct saved_state *saved, struct buffer *omitted,
		      struct error *err);
int msrs_put_back(const struct vcpu *vcpu, const struct buffer *omitted, struct error *err);

/* That of the first vCPU. */
uint64_t msrs_saved_tsc(struct saved_state *saved);
