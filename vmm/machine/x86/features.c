#include "vmm/machine/x86/features.h"

#include <assert.h>
#include <ctype.h>
#include <stdio.h>
#include <string.h>

enum reg {
	EAX,
	EBX,
	ECX,
	EDX,
};

static const struct feature_word {
	uint32_t leaf, subleaf;
	enum reg reg;
	const char *names; /* from bit 0 up, with "-" for a bit that has none */
} words[] = {
	{ 0x1, 0, ECX,
	  "pni pclmulqdq dtes64 monitor ds_cpl vmx smx est tm2 ssse3 cid sdbg fma cx16 xtpr pdcm - "
	  "pcid dca sse4_1 sse4_2 x2apic movbe popcnt tsc_deadline_timer aes xsave - avx f16c rdrand "
	  "hypervisor" },
	{ 0x1, 0, EDX,
	  "fpu vme de pse tsc msr pae mce cx8 apic - sep mtrr pge mca cmov pat pse36 pn clflush - "
	  "dts acpi mmx fxsr sse sse2 ss ht" },
	{ 0x7, 0, EBX,
	  "fsgsbase tsc_adjust sgx bmi1 hle avx2 - smep bmi2 erms invpcid rtm cqm - mpx rdt_a "
	  "avx512f avx512dq rdseed adx smap avx512ifma - clflushopt clwb intel_pt avx512pf avx512er "
	  "avx512cd sha_ni avx512bw avx512vl" },
	{ 0x7, 0, ECX,
	  "- avx512vbmi umip pku - waitpkg avx512_vbmi2 shstk gfni vaes vpclmulqdq avx512_vnni "
	  "avx512_bitalg tme avx512_vpopcntdq - la57 - - - - - rdpid - bus_lock_detect cldemote - "
	  "movdiri movdir64b" },
	{ 0x7, 0, EDX,
	  "- - avx512_4vnniw avx512_4fmaps fsrm - - - avx512_vp2intersect - md_clear - - - serialize - "
	  "tsxldtrk - pconfig arch_lbr ibt - amx_bf16 avx512_fp16 amx_tile amx_int8 spec_ctrl stibp "
	  "flush_l1d arch_capabilities - ssbd" },
	{ 0x7, 1, EAX, "sha512 sm3 sm4 - avx_vnni avx512_bf16 - cmpccxadd - - fzrm fsrs fsrc" },
	{ 0x7, 1, EDX, "- - - - avx_vnni_int8 avx_ne_convert" },
	{ 0x7, 2, EDX, "psfd ipred_ctrl rrsba_ctrl ddpd_u bhi_ctrl mcdt_no" },
	{ 0xd, 0, EAX,
	  "x87_state sse_state avx_state mpx_state mpx_config avx512_opmask avx512_high_256 "
	  "avx512_high_16 - pkru_state" },
	{ 0xd, 1, EAX, "xsaveopt xsavec xgetbv1 xsaves xfd" },
	{ 0x40000001, 0, EAX,
	  "kvmclock kvm_nopiodelay - kvmclock2 kvm_asyncpf kvm_steal_time kvm_pv_eoi kvm_pv_unhalt - "
	  "kvm_pv_tlb_flush kvm_asyncpf_vmexit kvm_pv_ipi kvm_poll_control kvm_pv_sched_yield "
	  "kvm_asyncpf_int" },
	{ 0x80000001, 0, ECX,
	  "lahf_lm cmp_legacy svm extapic cr8_legacy abm sse4a misalignsse 3dnowprefetch osvw ibs "
	  "xop - - - - fma4 - - - - tbm topoext" },
	{ 0x80000001, 0, EDX,
	  "- - - - - - - - - - - syscall - - - - - - - - nx - mmxext - - fxsr_opt pdpe1gb rdtscp - "
	  "lm 3dnowext 3dnow" },
	{ 0x80000008, 0, EBX,
	  "clzero - xsaveerptr - - - - - - wbnoinvd - - ibpb - ibrs stibp - stibp_always_on - - - - "
	  "- - amd_ssbd virt_ssbd amd_ssb_no" },
	{ 0x80000021, 0, EAX,
	  "no_nested_data_bp - lfence_rdtsc - - - null_sel_clr_base - autoibrs" },
};

static_assert(ARRAY_SIZE(words) == FEATURE_WORDS, "");

static uint32_t *find_word(struct kvm_cpuid_entry2 *entry, const struct feature_word *word)
{
	return (uint32_t *[]){ &entry->eax, &entry->ebx, &entry->ecx, &entry->edx }[word->reg];
}

static void name_feature(const struct feature_word *word, unsigned int bit, char *text,
			 size_t room_bytes)
{
	const char *name = word->names;

	for (unsigned int i = 0; i < bit && *name; i++) {
		name += strcspn(name, " ");
		name += strspn(name, " ");
	}
	if (*name && *name != '-')
		snprintf(text, room_bytes, "%.*s", (int)strcspn(name, " "), name);
	else
		snprintf(text, room_bytes, "CPUID %#x.%u E%cX bit %u", word->leaf, word->subleaf,
			 'A' + word->reg, bit);
}

/* On AMD, these bits of leaf 0x80000001's EDX say again what leaf 1's do. */
#define AMD_REPEATED_BITS 0x0183f3ff

static uint32_t ignored_bits(const struct feature_word *word)
{
	if (word->leaf == LEAF_AMD_FEATURES && word->reg == EDX)
		return AMD_REPEATED_BITS;
	return word->leaf == LEAF_XSAVE && !word->subleaf ? XSAVE_TILES : 0;
}

struct feature_set cpuid_features(const struct cpuid *cpuid)
{
	struct feature_set set;

	for (size_t i = 0; i < FEATURE_WORDS; i++) {
		struct kvm_cpuid_entry2 entry = cpuid_get(cpuid, words[i].leaf, words[i].subleaf);

		set.words[i] = *find_word(&entry, &words[i]) & ~ignored_bits(&words[i]);
	}
	return set;
}

void features_add(struct feature_set *set, const char *names)
{
	char padded[FEATURE_LIST_BYTES], name[48], word[sizeof(name) + 2];

	snprintf(padded, sizeof(padded), " %s ", names);
	for (unsigned int bit = 0; bit < 32 * FEATURE_WORDS; bit++) {
		name_feature(&words[bit / 32], bit % 32, name, sizeof(name));
		snprintf(word, sizeof(word), " %s ", name);
		set->words[bit / 32] |= (uint32_t)(strstr(padded, word) != NULL) << bit % 32;
	}
}

void features_list(struct feature_set set, void (*take)(void *context, const char *name),
		   void *context)
{
	char name[48];

	for (size_t i = 0; i < FEATURE_WORDS; i++) {
		for (uint32_t left = set.words[i]; left; left &= left - 1) {
			name_feature(&words[i], __builtin_ctz(left), name, sizeof(name));
			take(context, name);
		}
	}
}

void cpuid_keep_features(struct cpuid *cpuid, const struct feature_set *allowed)
{
	for (struct kvm_cpuid_entry2 *entry = cpuid->entries; entry < cpuid->entries + cpuid->count;
	     entry++) {
		for (size_t i = 0; i < FEATURE_WORDS; i++) {
			if (entry->function == words[i].leaf && entry->index == words[i].subleaf &&
			    entry->function != LEAF_KVM_FEATURES)
				*find_word(entry, &words[i]) &=
					allowed->words[i] | ignored_bits(&words[i]);
		}
	}
}

const char *cpuid_vendor(const struct cpuid *cpuid, char name[CPUID_VENDOR_BYTES])
{
	struct kvm_cpuid_entry2 entry = cpuid_get(cpuid, 0, 0);

	memcpy(name, (uint32_t[]){ entry.ebx, entry.edx, entry.ecx, 0 }, CPUID_VENDOR_BYTES);
	for (char *c = name; *c; c++)
		*c = (char)(isprint((unsigned char)*c) ? *c : '?');
	return name;
}

/* Adds to a list in a string, for as long as there is room. */
static void append_name(void *context, const char *name)
{
	char *list = context;
	size_t used = strlen(list);

	snprintf(list + used, FEATURE_LIST_BYTES - used, "%s%s", used ? ", " : "", name);
}

bool cpuid_lacks(const struct cpuid *cpuid, struct feature_set wanted,
		 char missing[FEATURE_LIST_BYTES])
{
	struct feature_set present = cpuid_features(cpuid);

	for (size_t i = 0; i < FEATURE_WORDS; i++)
		wanted.words[i] &= ~present.words[i];
	*missing = '\0';
	features_list(wanted, append_name, missing);
	return *missing;
}

int cpuid_check_features(const struct cpuid *saved, const struct cpuid *host, struct error *err)
{
	char missing[FEATURE_LIST_BYTES];

	if (cpuid_get(saved, 0, 0).ebx != cpuid_get(host, 0, 0).ebx)
		return fail(
			err, ENOTSUP,
			"the snapshot was taken on a CPU of another vendor; restore it on one of those, or take it again here");
	if (cpuid_lacks(host, cpuid_features(saved), missing))
		return fail(
			err, ENOTSUP,
			"the snapshot needs CPU features that this host lacks: %s; restore it on a host like the one it came from, or boot the guest again with a --cpu that both hosts have",
			missing);
	return 0;
}
