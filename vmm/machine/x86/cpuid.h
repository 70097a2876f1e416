/* What CPUID tells the guest. */
#pragma once

#include "vmm/machine/kvm.h"

#define LEAF_FEATURES	       0x1
#define LEAF_CACHES	       0x4
#define LEAF_MORE_FEATURES     0x7
#define LEAF_COUNTERS	       0xa
#define LEAF_TOPOLOGY	       0xb
#define LEAF_XSAVE	       0xd
#define LEAF_TILES	       0x1d
#define LEAF_TILE_MATH	       0x1e
#define LEAF_TOPOLOGY_2	       0x1f
#define LEAF_KVM_FEATURES      0x40000001
#define LEAF_AMD_FEATURES      0x80000001
#define LEAF_POWER_AND_RAS     0x80000007
#define LEAF_SIZES	       0x80000008
#define LEAF_AMD_SVM	       0x8000000a
#define LEAF_AMD_CACHES	       0x8000001d
#define LEAF_AMD_TOPOLOGY      0x8000001e
#define LEAF_AMD_ENCRYPTION    0x8000001f
#define LEAF_AMD_MORE_FEATURES 0x80000021
#define LEAF_AMD_COUNTERS      0x80000022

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

bool cpuid_is_intel(const struct cpuid *cpuid);

/* Whether a table that came from elsewhere asks for KVM's own interface, and not for Hyper-V's. */
bool cpuid_is_plain(const struct cpuid *cpuid);
