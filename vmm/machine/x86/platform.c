#include "vmm/machine/x86/platform.h"

#include <inttypes.h>
#include <stdlib.h>

#include "vmm/host/report.h"
#include "vmm/machine/x86/features.h"
#include "vmm/machine/x86/flaws.h"
#include "vmm/machine/x86/mce.h"
#include "vmm/machine/x86/msr.h"

#define MTRR_ENABLED_WRITE_BACK 0x806
#define HAS_TSC_DEADLINE	(1 << 24)
#define MISC_FAST_STRINGS	1

/* Like hosts measure their TSC a little differently. kvm-clock makes up for that much. */
#define TSC_TOLERANCE_PERCENT 1

static int choose_cpu(struct machine *machine, const struct cpuid *saved, struct error *err)
{
	unsigned int address_bits;

	if (cpuid_from_host(&machine->cpuid, machine->kvm_fd, machine->model.vcpu_count, err))
		return -1;
	address_bits = cpuid_get(&machine->cpuid, LEAF_SIZES, 0).eax & 0x3f;
	if (ram_offset_to_gpa(machine->ram->memory.size_bytes - 1) >> address_bits)
		return fail(err, ENOTSUP,
			    "this CPU's %u address bits cannot reach %" PRIu64
			    " MiB of RAM; use less",
			    address_bits, machine->ram->memory.size_bytes / MIB);
	if (saved) {
		const char *flaw = flaws_find_unguarded(saved, &machine->cpuid);

		if (cpuid_check_features(saved, &machine->cpuid, err))
			return -1;
		if (flaw)
			report("this CPU is of a kind that has %s, and the guest was booted on one that has not, so it does not guard against that; boot it on a host like this one",
			       flaw);
		machine->cpuid = *saved;
	}
	return mce_choose_capabilities(machine->kvm_fd, &machine->model.mcg_cap, err);
}

/* AMD guests would find their counters whatever CPUID says. An old KVM may not have the switch. */
static void disable_counters(struct machine *machine)
{
	struct kvm_enable_cap cap = { .cap = KVM_CAP_PMU_CAPABILITY,
				      .args = { KVM_PMU_CAP_DISABLE } };

	ioctl(machine->vm_fd, KVM_ENABLE_CAP, &cap);
}

int platform_create(struct machine *machine, const struct cpuid *saved, struct error *err)
{
	uint64_t identity_map = GPA_IDENTITY_MAP;

	disable_counters(machine);
	/* Memory first: a slot waits for an SRCU grace period, and the irqchip starts slow ones. */
	if (choose_cpu(machine, saved, err) ||
	    tracker_set_slots(&machine->ram->tracker, machine->vm_fd, err) ||
	    kvm_call(machine->vm_fd, KVM_SET_IDENTITY_MAP_ADDR, &identity_map, err) ||
	    kvm_call(machine->vm_fd, KVM_SET_TSS_ADDR, GPA_TSS, err))
		return -1;
	return kvm_call(machine->vm_fd, KVM_CREATE_IRQCHIP, 0, err);
}

static int match_tsc(struct vcpu *vcpu, struct error *err)
{
	int64_t host_khz = kvm_call(vcpu->fd, KVM_GET_TSC_KHZ, 0, err);
	struct machine *machine = vcpu->machine;
	int64_t guest_khz;

	if (host_khz < 0)
		return -1;
	guest_khz = machine->model.tsc_khz = machine->model.tsc_khz ?: host_khz;
	if (guest_khz == host_khz)
		return 0;
	if (kvm_capability(machine->kvm_fd, KVM_CAP_TSC_CONTROL))
		return kvm_call(vcpu->fd, KVM_SET_TSC_KHZ, guest_khz, err);
	/* Without the deadline timer, none of a guest's timers depends on the rate. */
	if (cpuid_get(&machine->cpuid, LEAF_FEATURES, 0).ecx & HAS_TSC_DEADLINE &&
	    labs(guest_khz - host_khz) * 100 > host_khz * TSC_TOLERANCE_PERCENT)
		return fail(
			err, ENOTSUP,
			"the snapshot's TSC runs at %" PRId64 " kHz, and this host's at %" PRId64
			" kHz with no TSC scaling; restore it on a host like the one it came from, or boot the guest again with --cpu",
			guest_khz, host_khz);
	return 0;
}

int platform_setup_vcpu(struct vcpu *vcpu, struct error *err)
{
	if (cpuid_apply(&vcpu->machine->cpuid, vcpu->fd, vcpu->index, err) || match_tsc(vcpu, err))
		return -1;
	return mce_setup(vcpu, err);
}

/* A guest that is told there is no PIC leaves it alone, so it must start out silent. */
static int mask_pic(struct machine *machine, uint32_t chip_id, struct error *err)
{
	struct kvm_irqchip chip = { .chip_id = chip_id };

	if (kvm_call(machine->vm_fd, KVM_GET_IRQCHIP, &chip, err))
		return -1;
	chip.chip.pic.imr = 0xff;
	return kvm_call(machine->vm_fd, KVM_SET_IRQCHIP, &chip, err);
}

int platform_prepare_boot(struct machine *machine, struct error *err)
{
	for (unsigned int i = 0; i < machine->model.vcpu_count; i++) {
		const struct vcpu *vcpu = &machine->vcpus[i];
		uint64_t misc;

		if (!msr_write(vcpu, MSR_MTRR_DEFAULT, MTRR_ENABLED_WRITE_BACK) ||
		    !msr_read(vcpu, MSR_MISC_ENABLE, &misc) ||
		    !msr_write(vcpu, MSR_MISC_ENABLE, misc | MISC_FAST_STRINGS))
			return fail(err, EIO, "KVM refuses the MSRs that a guest boots with");
	}
	if (mask_pic(machine, KVM_IRQCHIP_PIC_MASTER, err))
		return -1;
	return mask_pic(machine, KVM_IRQCHIP_PIC_SLAVE, err);
}
