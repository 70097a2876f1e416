/*
 * kvm-clock, kept in step with the TSC. KVM saves and loads the two with separate calls, and the
 * pager may make us wait between those. Linux takes a gap that opens so for a fault of its TSC.
 */
#pragma once

#include "vmm/machine/machine.h"

/* Gives the time that kvm-clock showed when the first vCPU's TSC was `tsc`. */
int clock_get_at(const struct machine *machine, uint64_t tsc, uint64_t *clock_ns,
		 struct error *err);

/* Sets kvm-clock as if it had shown clock_ns then. */
int clock_set_at(const struct machine *machine, uint64_t tsc, uint64_t clock_ns, struct error *err);
