/*
 * A bad page is reported as an uncorrected error on a data load, from which software can recover.
 * Linux then kills the process that was running, and never uses the page again. The error goes to
 * one vCPU alone, which is always so on AMD, and takes "local" machine checks on Intel.
 */
#include "vmm/machine/x86/mce.h"

#include <asm/processor-flags.h>
#include <inttypes.h>

#include "vmm/machine/machine.h"
#include "vmm/machine/x86/msr.h"

#define BIT(n) (UINT64_C(1) << (n))

#define CAP_BANKS    UINT64_C(0xff)
#define CAP_RECOVERY BIT(24)
#define CAP_LOCAL    BIT(27)

#define GLOBAL_RESTARTABLE BIT(0)
#define GLOBAL_PRECISE	   BIT(1)
#define GLOBAL_IN_PROGRESS BIT(2)
#define GLOBAL_LOCAL	   BIT(3)

#define STATUS_VALID	       BIT(63)
#define STATUS_UNCORRECTED     BIT(61)
#define STATUS_ENABLED	       BIT(60)
#define STATUS_HAS_MISC	       BIT(59)
#define STATUS_HAS_ADDRESS     BIT(58)
#define STATUS_SIGNALLED       BIT(56)
#define STATUS_ACTION_REQUIRED BIT(55)
/* AMD's. Without it Linux kills the process, but hands the page out again and then panics. */
#define STATUS_POISON	 BIT(43)
#define STATUS_DATA_LOAD 0x134

#define MISC_PHYSICAL_PAGE (2 << 6 | 12)

#define FEATURE_CTL_LOCKED BIT(0)
#define FEATURE_CTL_LOCAL  BIT(20)
#define EXT_CTL_LOCAL	   BIT(0)

int mce_choose_capabilities(int kvm_fd, uint64_t *mcg_cap, struct error *err)
{
	uint64_t supported = 0;

	if (kvm_call(kvm_fd, KVM_X86_GET_MCE_CAP_SUPPORTED, &supported, err))
		return -1;
	supported &= CAP_RECOVERY | CAP_LOCAL;
	if (!*mcg_cap)
		*mcg_cap = supported | MCE_BANKS;
	/* A guest that was saved with one bank has no objection to another. */
	if ((*mcg_cap & CAP_BANKS) == 1)
		*mcg_cap += MCE_BANKS - 1;
	if ((*mcg_cap & ~supported) != MCE_BANKS)
		return fail(
			err, ENOTSUP,
			"this host lacks the machine check features of the snapshot; restore it on a host like the one it came from");
	return 0;
}

int mce_setup(struct vcpu *vcpu, struct error *err)
{
	const uint64_t *mcg_cap = &vcpu->machine->model.mcg_cap;

	if (kvm_call(vcpu->fd, KVM_X86_SETUP_MCE, mcg_cap, err))
		return -1;
	/* Firmware would allow this. The guest then turns it on. */
	if (*mcg_cap & CAP_LOCAL &&
	    !msr_write(vcpu, MSR_FEATURE_CTL, FEATURE_CTL_LOCKED | FEATURE_CTL_LOCAL))
		return fail(err, EIO, "KVM offers local machine checks, and refuses to allow them");
	return 0;
}

/* Otherwise KVM would reset the guest, or drop the error and fault on the page for ever. */
static bool guest_is_ready(const struct vcpu *vcpu)
{
	uint64_t status, control;
	struct kvm_sregs sregs;

	return !ioctl(vcpu->fd, KVM_GET_SREGS, &sregs) && sregs.cr4 & X86_CR4_MCE &&
	       msr_read(vcpu, MSR_MCG_STATUS, &status) && !(status & GLOBAL_IN_PROGRESS) &&
	       msr_read(vcpu, MSR_MC0_CTL, &control) && control == UINT64_MAX;
}

int mce_inject(struct vcpu *vcpu, uint64_t page, struct error *err)
{
	struct kvm_x86_mce mce = {
		.status = STATUS_VALID | STATUS_UNCORRECTED | STATUS_ENABLED | STATUS_HAS_MISC |
			  STATUS_HAS_ADDRESS | STATUS_SIGNALLED | STATUS_ACTION_REQUIRED |
			  STATUS_POISON | STATUS_DATA_LOAD,
		.addr = ram_offset_to_gpa(page * PAGE_BYTES),
		.misc = MISC_PHYSICAL_PAGE,
		.mcg_status = GLOBAL_RESTARTABLE | GLOBAL_PRECISE | GLOBAL_IN_PROGRESS,
	};
	uint64_t extended;

	if (!guest_is_ready(vcpu))
		return fail(
			err, EHWPOISON,
			"the guest touched bad page %" PRIu64
			" when it could not take a machine check; restore a snapshot in which that page is good",
			page);
	if (msr_read(vcpu, MSR_MCG_EXT_CTL, &extended) && extended & EXT_CTL_LOCAL)
		mce.mcg_status |= GLOBAL_LOCAL;
	return kvm_call(vcpu->fd, KVM_X86_SET_MCE, &mce, err);
}
