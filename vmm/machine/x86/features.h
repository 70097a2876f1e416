/* The features in a CPUID table, by the names of /proc/cpuinfo. */
#pragma once

#include "vmm/machine/x86/cpuid.h"

#define FEATURE_WORDS	   15
#define FEATURE_LIST_BYTES 768
#define CPUID_VENDOR_BYTES 13

struct feature_set {
	uint32_t words[FEATURE_WORDS];
};

/* Those that a host must have, to run a guest that was given this table. */
struct feature_set cpuid_features(const struct cpuid *cpuid);

/* `names` has spaces between them. */
void features_add(struct feature_set *set, const char *names);

/* Calls `take` with the name of each. */
void features_list(struct feature_set set, void (*take)(void *context, const char *name),
		   void *context);

/* Whether the table lacks any of these, which are then named in `missing`. */
bool cpuid_lacks(const struct cpuid *cpuid, struct feature_set wanted,
		 char missing[FEATURE_LIST_BYTES]);

/* Takes all others out of the table, except KVM's own. */
void cpuid_keep_features(struct cpuid *cpuid, const struct feature_set *allowed);

/* Fails, naming what is missing, unless a guest that was given `saved` can run on `host`. */
int cpuid_check_features(const struct cpuid *saved, const struct cpuid *host, struct error *err);

/* Returns `name`, filled with text that is fit for a terminal. */
const char *cpuid_vendor(const struct cpuid *cpuid, char name[CPUID_VENDOR_BYTES]);
