/* Compares the CPU that a snapshot was taken on with this one. Names are those of /proc/cpuinfo. */
#include <ctype.h>
#include <stdio.h>
#include <string.h>

#include "vmm/machine/x86/cpuid.h"

#define LIST_BYTES 768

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
	  "pcid dca sse4_1 sse4_2 x2apic movbe popcnt tsc_deadline_timer aes xsave - avx f16c rdrand" },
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

static uint32_t read_word(const struct cpuid *cpuid, const struct feature_word *word)
{
	struct kvm_cpuid_entry2 entry = cpuid_get(cpuid, word->leaf, word->subleaf);
	const uint32_t values[] = { entry.eax, entry.ebx, entry.ecx, entry.edx };

	return values[word->reg];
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

/* Names those features of `wanted` that are not in `present`, which may be NULL. */
static void list_lacking(const struct cpuid *wanted, const struct cpuid *present,
			 void (*take)(void *context, const char *name), void *context)
{
	for (const struct feature_word *word = words; word < words + ARRAY_SIZE(words); word++) {
		uint32_t lacking =
			read_word(wanted, word) & ~(present ? read_word(present, word) : 0);
		char name[48];

		if (word->leaf == 0xd && !word->subleaf)
			lacking &= ~XSAVE_TILES;
		if (!present && word->leaf == 0x80000001 && word->reg == EDX)
			lacking &= ~AMD_REPEATED_BITS;
		for (; lacking; lacking &= lacking - 1) {
			name_feature(word, __builtin_ctz(lacking), name, sizeof(name));
			take(context, name);
		}
	}
}

void cpuid_list_features(const struct cpuid *cpuid, void (*take)(void *context, const char *name),
			 void *context)
{
	list_lacking(cpuid, NULL, take, context);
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

	snprintf(list + used, LIST_BYTES - used, "%s%s", used ? ", " : "", name);
}

int cpuid_check_features(const struct cpuid *saved, const struct cpuid *host, struct error *err)
{
	char missing[LIST_BYTES] = "";

	if (cpuid_get(saved, 0, 0).ebx != cpuid_get(host, 0, 0).ebx)
		return fail(
			err, ENOTSUP,
			"the snapshot was taken on a CPU of another vendor; restore it on one of those, or take it again here");
	list_lacking(saved, host, append_name, missing);
	if (*missing)
		return fail(
			err, ENOTSUP,
			"the snapshot needs CPU features that this host lacks: %s; restore it on a host like the one it came from, or take it again here",
			missing);
	return 0;
}
