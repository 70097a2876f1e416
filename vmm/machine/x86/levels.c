#include "vmm/machine/x86/levels.h"

#include "vmm/machine/x86/features.h"

#define XSAVE_BASE_BYTES 576
#define LINEAR_BITS	 48

const char *const cpu_level_names[] = { "host", "x86-64-v2", "x86-64-v3", "x86-64-v4", NULL };

/*
 * What each level adds: the features that define it, and those that all of its server CPUs have
 * besides. No level has the TSC's deadline timer, so that the TSC may change its rate. Of the
 * guards against speculation they keep those that microcode has brought to old CPUs too.
 */
static const struct {
	const char *required, *usual, *intel, *amd;
} levels[] = {
	[CPU_V2] = { "cx16 lahf_lm pni popcnt sse4_1 sse4_2 ssse3",
		     "fpu vme de pse tsc msr pae mce cx8 apic sep mtrr pge mca cmov pat pse36 clflush mmx "
		     "fxsr sse sse2 ht x2apic hypervisor syscall nx rdtscp lm tsc_adjust x87_state sse_state",
		     "spec_ctrl stibp ssbd md_clear", "cmp_legacy topoext ibpb virt_ssbd" },
	[CPU_V3] = { "abm avx avx2 bmi1 bmi2 f16c fma movbe xsave avx_state",
		     "aes pclmulqdq rdrand fsgsbase smep pdpe1gb xsaveopt", "erms pcid invpcid",
		     "" },
	[CPU_V4] = { "avx512f avx512bw avx512cd avx512dq avx512vl avx512_opmask avx512_high_256 "
		     "avx512_high_16",
		     "3dnowprefetch adx clflushopt rdseed smap", "", "" },
};

/* Zeroes what no level has a use for, and makes the rest agree with the features that are left. */
static void trim_leaf(struct kvm_cpuid_entry2 *entry, uint32_t components, uint32_t xsave_bytes)
{
	if (entry->function == LEAF_SIZES) {
		entry->eax = (entry->eax & ~0xff00U) | LINEAR_BITS << 8;
	} else if (entry->function == LEAF_XSAVE && !entry->index) {
		entry->ebx = entry->ecx = xsave_bytes;
		entry->edx = 0;
	} else if ((entry->function == LEAF_XSAVE && entry->index > 1 &&
		    (entry->index > 31 || !(components >> entry->index & 1))) ||
		   (entry->function == LEAF_MORE_FEATURES && entry->index) ||
		   entry->function == LEAF_AMD_MORE_FEATURES) {
		entry->eax = entry->ebx = entry->ecx = entry->edx = 0;
	}
}

/* Returns in `required` the features that a host must have. */
static void limit(struct cpuid *cpuid, enum cpu_level level, struct feature_set *required)
{
	uint32_t components, xsave_bytes = XSAVE_BASE_BYTES;
	struct feature_set allowed = { 0 };

	*required = allowed;
	for (enum cpu_level i = CPU_V2; i <= level; i++) {
		features_add(required, levels[i].required);
		features_add(&allowed, levels[i].required);
		features_add(&allowed, levels[i].usual);
		features_add(&allowed, cpuid_is_intel(cpuid) ? levels[i].intel : levels[i].amd);
	}
	cpuid_keep_features(cpuid, &allowed);
	components = cpuid_get(cpuid, LEAF_XSAVE, 0).eax;
	for (uint32_t i = 2; i < 32; i++) {
		struct kvm_cpuid_entry2 part = cpuid_get(cpuid, LEAF_XSAVE, i);

		if (components >> i & 1)
			xsave_bytes = MAX(xsave_bytes, part.ebx + part.eax);
	}
	for (uint32_t i = 0; i < cpuid->count; i++)
		trim_leaf(&cpuid->entries[i], components, xsave_bytes);
}

int cpuid_for_level(struct cpuid *cpuid, enum cpu_level level, unsigned int vcpu_count,
		    struct error *err)
{
	int kvm_fd = kvm_open(err);
	int result = kvm_fd < 0 ? -1 : cpuid_from_host(cpuid, kvm_fd, vcpu_count, err);
	char missing[FEATURE_LIST_BYTES];
	struct feature_set required;

	close_if_open(kvm_fd);
	if (result)
		return -1;
	limit(cpuid, level, &required);
	if (cpuid_lacks(cpuid, required, missing))
		return fail(err, ENOTSUP,
			    "this host is not %s, since it lacks %s; give a lower --cpu",
			    cpu_level_names[level], missing);
	return 0;
}

enum cpu_level cpuid_level(const struct cpuid *cpuid)
{
	char missing[FEATURE_LIST_BYTES];
	struct feature_set required;

	for (enum cpu_level level = CPU_V2; level <= CPU_V4; level++) {
		struct cpuid limited = *cpuid;

		limit(&limited, level, &required);
		if (!cpuid_lacks(&limited, cpuid_features(cpuid), missing))
			return level;
	}
	return CPU_HOST;
}
