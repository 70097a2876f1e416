/*
 * These are the flaws that Linux knows only by a list of models, and that a guest guards against.
 */
#include "vmm/machine/x86/flaws.h"

#include <string.h>

#define BASE_FAMILY_AMD 0xf

static const struct flaw {
	const char *name;
	uint8_t intel_models[12]; /* of family 6 */
	uint8_t amd_families[5];
} flaws[] = {
	{ "Retbleed",
	  { 0x4e, 0x55, 0x5e, 0x66, 0x7e, 0x8a, 0x8e, 0x9e, 0xa5, 0xa6, 0xa7 },
	  { 0x15, 0x16, 0x17, 0x18 } },
	{ "Speculative Return Stack Overflow", .amd_families = { 0x17, 0x18, 0x19, 0x1a } },
};

static bool is_listed(const uint8_t *list, size_t count, unsigned int value)
{
	return value && value <= UINT8_MAX && memchr(list, (int)value, count);
}

static bool has(const struct cpuid *cpuid, const struct flaw *flaw)
{
	uint32_t signature = cpuid_get(cpuid, LEAF_FEATURES, 0).eax, family = signature >> 8 & 0xf;
	uint32_t model = (signature >> 12 & 0xf0) | (signature >> 4 & 0xf);

	if (cpuid_is_intel(cpuid))
		return family == 6 &&
		       is_listed(flaw->intel_models, sizeof(flaw->intel_models), model);
	if (family == BASE_FAMILY_AMD)
		family += signature >> 20 & 0xff;
	return is_listed(flaw->amd_families, sizeof(flaw->amd_families), family);
}

const char *flaws_find_unguarded(const struct cpuid *guest, const struct cpuid *host)
{
	for (size_t i = 0; i < ARRAY_SIZE(flaws); i++) {
		if (has(host, &flaws[i]) && !has(guest, &flaws[i]))
			return flaws[i].name;
	}
	return NULL;
}
