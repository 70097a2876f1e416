/* Linux chooses its defences as it boots, by what its CPU says that it is. */
#pragma once

#include "vmm/machine/x86/cpuid.h"

/* Returns the name of a flaw that the host's model has and the guest's has not, or NULL. */
const char *flaws_find_unguarded(const struct cpuid *guest, const struct cpuid *host);
