/*
 * The guest's clocks: the TSC, the deadlines on it, and kvm-clock.
 *
 * KVM lets them run while the vCPUs stand still, and a guest's watchdogs then take the gap for a
 * hang. So they are noted as the machine stops, and put back as it goes on. That leaves the guest's
 * wall clock behind, so it is done only for a guest with an agent to set that.
 */
#pragma once

#include "vmm/machine/machine.h"

/* For these three, the machine's lock is held and its vCPUs are parked. */
void clocks_stop(struct machine *machine);
int clocks_resume(struct machine *machine, struct error *err);

/* For a save, after which they are still stopped. Returns 1 if it has had to move them. */
int clocks_put_back(struct machine *machine, struct error *err);

/*
 * KVM saves and loads kvm-clock and the TSC with separate calls, and the pager may make us wait
 * between those. Linux takes a gap that opens so for a fault of its TSC. So this gives the time
 * that kvm-clock showed when the first vCPU's TSC was `tsc`.
 */
int clock_get_at(const struct machine *machine, uint64_t tsc, uint64_t *clock_ns,
		 struct error *err);

/* Sets kvm-clock as if it had shown clock_ns then. */
int clock_set_at(const struct machine *machine, uint64_t tsc, uint64_t clock_ns, struct error *err);
