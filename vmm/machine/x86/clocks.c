#include "vmm/machine/x86/clocks.h"

#include "vmm/machine/x86/msr.h"

/* A call that took longer than this was interrupted, and is made again. */
#define MAX_CALL_NS NS_PER_MS
#define MAX_TRIES   8

/* 0 for a TSC that has not got that far: that of a snapshot is untrusted. */
static uint64_t ns_since(const struct vcpu *vcpu, uint64_t tsc, int khz)
{
	uint64_t now;

	if (khz <= 0 || !msr_read(vcpu, MSR_TSC, &now) || (int64_t)(now - tsc) < 0)
		return 0;
	return (unsigned __int128)(now - tsc) * NS_PER_MS / khz;
}

static int transfer(const struct machine *machine, bool set, uint64_t tsc, uint64_t *clock_ns,
		    struct error *err)
{
	const struct vcpu *vcpu = &machine->vcpus[0];
	int khz = kvm_call(vcpu->fd, KVM_GET_TSC_KHZ, 0, err);

	for (int tries = 0; tries < MAX_TRIES; tries++) {
		uint64_t start_ns = monotonic_ns(), gone_ns = ns_since(vcpu, tsc, khz);
		struct kvm_clock_data data = { .clock = *clock_ns + gone_ns };

		if (set ? kvm_call(machine->vm_fd, KVM_SET_CLOCK, &data, err) :
			  kvm_call(machine->vm_fd, KVM_GET_CLOCK, &data, err))
			return -1;
		*clock_ns = data.clock - MIN(gone_ns, data.clock);
		if (monotonic_ns() - start_ns < MAX_CALL_NS)
			break;
	}
	return 0;
}

int clock_get_at(const struct machine *machine, uint64_t tsc, uint64_t *clock_ns, struct error *err)
{
	*clock_ns = 0;
	return transfer(machine, false, tsc, clock_ns, err);
}

int clock_set_at(const struct machine *machine, uint64_t tsc, uint64_t clock_ns, struct error *err)
{
	return transfer(machine, true, tsc, &clock_ns, err);
}
