/* Most records are the argument of a pair of ioctls, stored as it is. The order matters. */
#include "vmm/machine/x86/kvm-state.h"

#include <stdlib.h>
#include <string.h>

#include "vmm/machine/vcpu.h"
#include "vmm/machine/x86/clocks.h"
#include "vmm/machine/x86/msr.h"

#define MAX_XSAVE_BYTES (64 * KIB)

struct stage {
	const char *name;
	size_t size_bytes;
	unsigned long get, set;
	/* For those that take more than that. */
	int (*save)(const struct vcpu *vcpu, struct buffer *state, struct error *err);
	int (*load)(const struct vcpu *vcpu, struct saved_state *saved, struct error *err);
};

static int refuse(const char *verb, const char *name, struct error *err)
{
	return fail_errno(err, "KVM cannot %s the guest's '%s' state", verb, name);
}

static size_t xsave_bytes(const struct vcpu *vcpu)
{
	size_t size_bytes = kvm_capability(vcpu->machine->vm_fd, KVM_CAP_XSAVE2);

	return MAX(size_bytes, sizeof(struct kvm_xsave));
}

static int xsave_save(const struct vcpu *vcpu, struct buffer *state, struct error *err)
{
	void *area = state_add(state, "xsave", vcpu->index, xsave_bytes(vcpu), err);

	return area ? kvm_call(vcpu->fd, KVM_GET_XSAVE2, area, err) : -1;
}

/* KVM reads as many bytes as this host has, whatever the saving one had. */
static int xsave_load(const struct vcpu *vcpu, struct saved_state *saved, struct error *err)
{
	size_t saved_bytes, host_bytes = xsave_bytes(vcpu);
	void *stored =
		state_get_array(saved, "xsave", vcpu->index, 1, MAX_XSAVE_BYTES, &saved_bytes, err);
	void *area = stored ? allocate(host_bytes, err) : NULL;
	int result;

	if (!area)
		return -1;
	memcpy(area, stored, MIN(saved_bytes, host_bytes));
	result = ioctl(vcpu->fd, KVM_SET_XSAVE, area) ? refuse("restore", "xsave", err) : 0;
	free(area);
	return result;
}

#define PLAIN(record, type, command)                                                           \
	{                                                                                      \
		.name = (record), .size_bytes = sizeof(struct type), .get = KVM_GET_##command, \
		.set = KVM_SET_##command                                                       \
	}

/*
 * In the order of loading. Saving goes from the end to the start, which also has its reasons.
 *
 *   regs     first, because setting them drops a pending exception
 *   sregs    before the LAPIC, whose mode they hold
 *   msrs     after the LAPIC, which must be in deadline mode to take a deadline; saved before it,
 *            so that a timer that fires in between is seen twice and not lost
 *   mp_state saved first, because reading it takes any pending INIT or SIPI, and that changes the
 *            rest
 */
static const struct stage stages[] = {
	PLAIN("regs", kvm_regs, REGS),
	PLAIN("sregs", kvm_sregs2, SREGS2),
	PLAIN("xcrs", kvm_xcrs, XCRS),
	{ .save = xsave_save, .load = xsave_load },
	PLAIN("debugregs", kvm_debugregs, DEBUGREGS),
	PLAIN("lapic", kvm_lapic_state, LAPIC),
	{ .save = msrs_save, .load = msrs_load },
	PLAIN("events", kvm_vcpu_events, VCPU_EVENTS),
	PLAIN("mp_state", kvm_mp_state, MP_STATE),
};

static int save_stage(const struct stage *stage, const struct vcpu *vcpu, struct buffer *state,
		      struct error *err)
{
	void *payload;

	if (stage->save)
		return stage->save(vcpu, state, err);
	payload = state_add(state, stage->name, vcpu->index, stage->size_bytes, err);
	if (!payload)
		return -1;
	return ioctl(vcpu->fd, stage->get, payload) ? refuse("save", stage->name, err) : 0;
}

static int load_stage(const struct stage *stage, const struct vcpu *vcpu, struct saved_state *saved,
		      struct error *err)
{
	void *payload;

	if (stage->load)
		return stage->load(vcpu, saved, err);
	payload = state_get(saved, stage->name, vcpu->index, stage->size_bytes, err);
	if (!payload)
		return -1;
	return ioctl(vcpu->fd, stage->set, payload) ? refuse("restore", stage->name, err) : 0;
}

static int save_clock(struct machine *machine, struct buffer *state, struct error *err)
{
	struct saved_state saved;
	uint64_t clock_ns;

	if (state_parse(&saved, state, err) ||
	    clock_get_at(machine, msrs_saved_tsc(&saved), &clock_ns, err))
		return -1;
	return state_put(state, "clock", 0, &(struct kvm_clock_data){ .clock = clock_ns },
			 sizeof(struct kvm_clock_data), err);
}

int kvm_state_save(struct machine *machine, struct buffer *state, struct error *err)
{
	for (unsigned int i = 0; i < machine->model.vcpu_count; i++) {
		for (size_t n = ARRAY_SIZE(stages); n--;) {
			if (save_stage(&stages[n], &machine->vcpus[i], state, err))
				return -1;
		}
	}
	for (unsigned int i = 0; i < KVM_NR_IRQCHIPS; i++) {
		struct kvm_irqchip chip = { .chip_id = i };

		if (kvm_call(machine->vm_fd, KVM_GET_IRQCHIP, &chip, err) ||
		    state_put(state, "irqchip", i, &chip, sizeof(chip), err))
			return -1;
	}
	return save_clock(machine, state, err);
}

/* The guest's clock goes on from where it stopped, however long ago that was. */
static int load_clock(struct machine *machine, struct saved_state *saved, struct error *err)
{
	const struct kvm_clock_data *stored = state_get(saved, "clock", 0, sizeof(*stored), err);

	pthread_mutex_lock(&machine->lock);
	machine->clocks.stopped_ns = 0;
	pthread_mutex_unlock(&machine->lock);
	return stored ? clock_set_at(machine, msrs_saved_tsc(saved), stored->clock, err) : -1;
}

int kvm_state_load(struct machine *machine, struct saved_state *saved, struct error *err)
{
	for (unsigned int i = 0; i < machine->model.vcpu_count; i++) {
		for (size_t n = 0; n < ARRAY_SIZE(stages); n++) {
			if (load_stage(&stages[n], &machine->vcpus[i], saved, err))
				return -1;
		}
		/* Its clock may have run on through a long pause before the save. */
		vcpu_excuse_pause(&machine->vcpus[i]);
	}
	/* The I/O APIC delivers what is pending as it is loaded, so the LAPICs came first. */
	for (unsigned int i = 0; i < KVM_NR_IRQCHIPS; i++) {
		struct kvm_irqchip *chip = state_get(saved, "irqchip", i, sizeof(*chip), err);

		if (!chip || kvm_call(machine->vm_fd, KVM_SET_IRQCHIP, chip, err))
			return -1;
	}
	return load_clock(machine, saved, err);
}

/* No ioctl ends a vCPU's wait for a page, but an INIT does. It also stops KVM writing to RAM. */
int kvm_state_quiesce(const struct machine *machine, struct error *err)
{
	struct kvm_vcpu_events events = { .flags = KVM_VCPUEVENT_VALID_SMM, .smi.latched_init = 1 };
	struct kvm_mp_state state; /* to read it is to take the INIT */

	for (unsigned int i = 0; i < machine->model.vcpu_count; i++) {
		if (kvm_call(machine->vcpus[i].fd, KVM_SET_VCPU_EVENTS, &events, err) ||
		    kvm_call(machine->vcpus[i].fd, KVM_GET_MP_STATE, &state, err))
			return -1;
		/* It would go on waiting for the guest to acknowledge the last page. */
		msr_write(&machine->vcpus[i], MSR_ASYNC_PF_ACK, 1);
	}
	return 0;
}
