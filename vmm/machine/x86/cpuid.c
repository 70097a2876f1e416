#include "vmm/machine/x86/cpuid.h"

#define BIT(n) (UINT32_C(1) << (n))

#define VENDOR_INTEL_EBX 0x756e6547 /* "Genu" */
#define HYPER_V_EAX	 0x31237648 /* "Hv#1" */
#define TOPOLOGY_LEVELS	 3

struct kvm_cpuid_entry2 cpuid_get(const struct cpuid *cpuid, uint32_t leaf, uint32_t subleaf)
{
	for (uint32_t i = 0; i < cpuid->count; i++) {
		const struct kvm_cpuid_entry2 *entry = &cpuid->entries[i];

		if (entry->function == leaf &&
		    (entry->index == subleaf || !(entry->flags & KVM_CPUID_FLAG_SIGNIFCANT_INDEX)))
			return *entry;
	}
	return (struct kvm_cpuid_entry2){ 0 };
}

bool cpuid_is_intel(const struct cpuid *cpuid)
{
	return cpuid_get(cpuid, 0, 0).ebx == VENDOR_INTEL_EBX;
}

/* KVM ignores the index of this leaf, so cpuid_get() might look at another entry than it does. */
bool cpuid_is_plain(const struct cpuid *cpuid)
{
	for (uint32_t i = 0; i < cpuid->count; i++) {
		if (cpuid->entries[i].function == LEAF_KVM_FEATURES &&
		    cpuid->entries[i].eax == HYPER_V_EAX)
			return false;
	}
	return true;
}

/*
 * Hides what has state that a snapshot does not hold: nested virtualization, performance counters,
 * enclaves, AMX and shadow stacks. Returns false to drop the whole leaf.
 */
static bool choose_features(struct kvm_cpuid_entry2 *entry, bool intel)
{
	switch (entry->function) {
	case LEAF_FEATURES:
		entry->ecx &= ~(BIT(2) | BIT(4) | BIT(5) | BIT(15)); /* dtes64, ds_cpl, vmx, pdcm */
		entry->edx &= ~BIT(21);				     /* ds */
		entry->ecx |= BIT(24) | BIT(31);		     /* tsc_deadline, hypervisor */
		return true;
	case LEAF_MORE_FEATURES:
		if (!entry->index) {
			entry->ebx &= ~(BIT(2) | BIT(25));	      /* sgx, intel_pt */
			entry->ecx &= ~(BIT(7) | BIT(30));	      /* shstk, sgx_lc */
			entry->edx &= ~(BIT(19) | BIT(20));	      /* arch_lbr, ibt */
			entry->edx &= ~(BIT(22) | BIT(24) | BIT(25)); /* amx */
		} else if (entry->index == 1) {
			entry->eax &= ~BIT(21); /* amx_fp16 */
			entry->edx &= ~BIT(8);	/* amx_complex */
		}
		return true;
	case LEAF_XSAVE:
		if (!entry->index) {
			entry->eax &= ~XSAVE_TILES;
		} else if (entry->index == 1) {
			entry->eax &= ~BIT(4);	     /* xfd, which is for amx */
			entry->ecx = entry->edx = 0; /* supervisor state */
		}
		return true;
	case LEAF_AMD_FEATURES:
		entry->ecx &= ~(BIT(2) | BIT(23)); /* svm, perfctr_core */
		return true;
	case LEAF_POWER_AND_RAS:
		/* Without overflow recovery and SUCCOR, an AMD guest panics at any bad page. */
		entry->ebx = intel ? 0 : BIT(0) | BIT(1);
		/* No invariant TSC: the guest then uses kvm-clock, which can change hosts. */
		entry->edx = 0;
		return true;
	case LEAF_COUNTERS:
	case LEAF_TOPOLOGY:
	case LEAF_TILES:
	case LEAF_TILE_MATH:
	case LEAF_TOPOLOGY_2:
	case LEAF_AMD_SVM:
	case LEAF_AMD_ENCRYPTION:
	case LEAF_AMD_COUNTERS:
		return false;
	default:
		return true;
	}
}

/* Each core has its own caches up to level 2, and shares level 3. */
static void describe_cores(struct kvm_cpuid_entry2 *entry, uint32_t cores, uint32_t id_bits,
			   bool intel)
{
	uint32_t cache_level = entry->eax >> 5 & 7;

	switch (entry->function) {
	case LEAF_FEATURES:
		entry->ebx = (entry->ebx & 0xffff) | cores << 16;
		entry->edx = (entry->edx & ~BIT(28)) | (cores > 1 ? BIT(28) : 0); /* ht */
		break;
	case LEAF_CACHES:
	case LEAF_AMD_CACHES:
		entry->eax &= BIT(14) - 1;
		if (cache_level == 3)
			entry->eax |= (cores - 1) << 14;
		if (cache_level && entry->function == LEAF_CACHES)
			entry->eax |= (cores - 1) << 26;
		break;
	case LEAF_SIZES:
		entry->ecx = intel ? 0 : id_bits << 12 | (cores - 1);
		break;
	default:
		break;
	}
}

static void add_topology(struct cpuid *cpuid, uint32_t cores, uint32_t id_bits)
{
	const struct {
		uint32_t shift, count, type;
	} levels[TOPOLOGY_LEVELS] = { { 0, 1, 1 }, { id_bits, cores, 2 }, { 0, 0, 0 } };

	for (uint32_t i = 0; i < TOPOLOGY_LEVELS; i++)
		cpuid->entries[cpuid->count++] = (struct kvm_cpuid_entry2){
			.function = LEAF_TOPOLOGY,
			.index = i,
			.flags = KVM_CPUID_FLAG_SIGNIFCANT_INDEX,
			.eax = levels[i].shift,
			.ebx = levels[i].count,
			.ecx = levels[i].type << 8 | i,
		};
}

int cpuid_from_host(struct cpuid *cpuid, int kvm_fd, unsigned int vcpu_count, struct error *err)
{
	uint32_t id_bits = 0, kept = 0;
	bool intel;

	*cpuid = (struct cpuid){ .count = MAX_CPUID_ENTRIES - TOPOLOGY_LEVELS };
	if (kvm_call(kvm_fd, KVM_GET_SUPPORTED_CPUID, cpuid, err))
		return -1;
	intel = cpuid_is_intel(cpuid);
	while (BIT(id_bits) < vcpu_count)
		id_bits++;
	for (uint32_t i = 0; i < cpuid->count; i++) {
		struct kvm_cpuid_entry2 entry = cpuid->entries[i];

		describe_cores(&entry, vcpu_count, id_bits, intel);
		if (choose_features(&entry, intel))
			cpuid->entries[kept++] = entry;
	}
	cpuid->count = kept;
	add_topology(cpuid, vcpu_count, id_bits);
	return 0;
}

int cpuid_apply(const struct cpuid *cpuid, int vcpu_fd, unsigned int apic_id, struct error *err)
{
	struct cpuid own = *cpuid;

	for (struct kvm_cpuid_entry2 *entry = own.entries; entry < own.entries + own.count;
	     entry++) {
		if (entry->function == LEAF_FEATURES)
			entry->ebx |= apic_id << 24;
		else if (entry->function == LEAF_TOPOLOGY)
			entry->edx = apic_id;
		else if (entry->function == LEAF_AMD_TOPOLOGY)
			entry->eax = entry->ebx = apic_id;
	}
	return kvm_call(vcpu_fd, KVM_SET_CPUID2, &own, err);
}
