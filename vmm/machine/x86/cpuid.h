/* What CPUID tells the guest. */
#pragma once

#include "vmm/machine/kvm.h"

/* The state of AMX, in leaf 0xd. Before 6.4 KVM offers a half of it, which no guest can use. */
#define XSAVE_TILES (UINT32_C(3) << 17)

#define MAX_CPUID_ENTRIES 256

/* Laid out as struct kvm_cpuid2. */
struct cpuid {
	uint32_t count, padding;
	struct kvm_cpuid_entry2 entries[MAX_CPUID_ENTRIES];
};

/* All that this host can offer and that we can save, as one package of vcpu_count cores. */
int cpuid_from_host(struct cpuid *cpuid, int kvm_fd, unsigned int vcpu_count, struct error *err);

/* Gives the table to a vCPU, with its APIC id filled in. */
int cpuid_apply(const struct cpuid *cpuid, int vcpu_fd, unsigned int apic_id, struct error *err);

/* Returns zeros for a leaf that is missing. */
struct kvm_cpuid_entry2 cpuid_get(const struct cpuid *cpuid, uint32_t leaf, uint32_t subleaf);

/* Fails, naming what is missing, unless a guest that was given `saved` can run on `host`. */
int cpuid_check_features(const struct cpuid *saved, const struct cpuid *host, struct error *err);

#define CPUID_VENDOR_BYTES 13

/* Returns `name`, filled with text that is fit for a terminal. */
const char *cpuid_vendor(const struct cpuid *cpuid, char name[CPUID_VENDOR_BYTES]);

/* Calls `take` with the name of each feature that cpuid_check_features() would ask a host for. */
void cpuid_list_features(const struct cpuid *cpuid, void (*take)(void *context, const char *name),
			 void *context);

/* Whether a table that came from elsewhere asks for KVM's own interface, and not for Hyper-V's. */
bool cpuid_is_plain(const struct cpuid *cpuid);
