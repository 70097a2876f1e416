/* What a confined thaw may ask of the kernel. */
#pragma once

#include <seccomp.h>

/* Allows a call, or makes it fail. With a mask, only if those bits of one argument have a value. */
struct rule {
	int call;
	int refusal; /* an errno value, or 0 */
	unsigned int argument;
	uint64_t mask, value;
};

#define END_OF_RULES (-1)

/* A filter has the common rules and those of its job. Any other call ends the process. */
extern const struct rule common_rules[], machine_rules[], server_rules[];

/* Each of these is a filter by itself, which allows any other call. */
extern const struct rule worker_rules[], offline_rules[];

/* Only for the builds that the tests make. */
extern const struct rule sanitizer_rules[];
