#include "vmm/machine/x86/clocks.h"

#include "vmm/machine/machine.h"
#include "vmm/machine/x86/msr.h"

/* A call that took longer than this was interrupted, and is made again. */
#define MAX_CALL_NS NS_PER_MS
#define MAX_TRIES   8

/* A shorter stop is no worse than a wait for a busy host's CPU, and is not worth hiding. */
#define MIN_STOP_NS (100 * NS_PER_MS)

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

void clocks_stop(struct machine *machine)
{
	struct clocks *clocks = &machine->clocks;
	struct error ignored; /* they run on */

	if (clocks->stopped_ns || (!clocks->has_keeper && !(machine->waking & WAKING_CLOCK)))
		return;
	for (unsigned int i = 0; i < machine->model.vcpu_count; i++)
		msr_read(&machine->vcpus[i], MSR_TSC_DEADLINE, &clocks->deadlines[i]);
	if (msr_read(&machine->vcpus[0], MSR_TSC, &clocks->tsc) &&
	    !clock_get_at(machine, clocks->tsc, &clocks->clock_ns, &ignored))
		clocks->stopped_ns = monotonic_ns();
}

/* To set a deadline also takes back a timer that has expired meanwhile. */
int clocks_put_back(struct machine *machine, struct error *err)
{
	const struct clocks *clocks = &machine->clocks;

	if (!clocks->stopped_ns || monotonic_ns() - clocks->stopped_ns < MIN_STOP_NS)
		return 0;
	for (unsigned int i = 0; i < machine->model.vcpu_count; i++) {
		if (!msr_write_tsc(&machine->vcpus[i], clocks->tsc))
			return fail(err, EIO, "KVM cannot set the guest's TSC after its pause");
		if (clocks->deadlines[i])
			msr_write(&machine->vcpus[i], MSR_TSC_DEADLINE, clocks->deadlines[i]);
	}
	return clock_set_at(machine, clocks->tsc, clocks->clock_ns, err) ? -1 : 1;
}

int clocks_resume(struct machine *machine, struct error *err)
{
	struct clocks *clocks = &machine->clocks;
	int moved = clocks_put_back(machine, err);

	if (moved > 0 && !clocks->just_loaded) {
		clocks->stop_count++;
		if (!clocks->keeper_looks)
			machine->waking |= WAKING_RESUME;
	}
	clocks->stopped_ns = 0;
	clocks->just_loaded = false;
	return MIN(moved, 0);
}
