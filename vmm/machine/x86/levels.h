/* The levels of the x86-64 psABI. A guest that is held to one can move between generations. */
#pragma once

#include "vmm/machine/x86/cpuid.h"

enum cpu_level {
	CPU_HOST,
	CPU_V2,
	CPU_V3,
	CPU_V4,
};

/* By level, and then NULL. */
extern const char *const cpu_level_names[];

/* As cpuid_from_host(), less what other hosts of a level may lack. Fails if this one is lower. */
int cpuid_for_level(struct cpuid *cpuid, enum cpu_level level, unsigned int vcpu_count,
		    struct error *err);

/* The lowest level that a table keeps to, or CPU_HOST. */
enum cpu_level cpuid_level(const struct cpuid *cpuid);
