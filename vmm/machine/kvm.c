#include "vmm/machine/kvm.h"

#include <cpuid.h>
#include <fcntl.h>
#include <unistd.h>

#include "vmm/host/setting.h"

#define DEVICE "/dev/kvm"

#define CAPABILITY(name)              \
	{                             \
		KVM_CAP_##name, #name \
	}

static const struct {
	int number;
	const char *name;
} required[] = {
	CAPABILITY(IRQCHIP),	     CAPABILITY(IMMEDIATE_EXIT), CAPABILITY(TSC_DEADLINE_TIMER),
	CAPABILITY(ADJUST_CLOCK),    CAPABILITY(GET_TSC_KHZ),	 CAPABILITY(MCE),
	CAPABILITY(SREGS2),	     CAPABILITY(XCRS),		 CAPABILITY(XSAVE2),
	CAPABILITY(BINARY_STATS_FD),
};

int kvm_capability(int fd, int capability)
{
	int value = ioctl(fd, KVM_CHECK_EXTENSION, capability);

	return MAX(value, 0);
}

static int explain_open_failure(struct error *err)
{
	switch (errno) {
	case ENOENT:
	case ENODEV:
	case ENXIO:
		return fail(
			err, errno,
			"this machine has no " DEVICE
			"; turn on virtualization in its firmware or hypervisor and load kvm_intel or kvm_amd, or run thaw in the emulated lab (images/lab)");
	case EACCES:
	case EPERM:
		return fail(err, errno,
			    "no permission to open " DEVICE
			    "; run 'sudo usermod -aG kvm $USER' and log in again");
	default:
		return fail_errno(err, "cannot open " DEVICE);
	}
}

int kvm_open(struct error *err)
{
	int fd = open(DEVICE, O_RDWR | O_CLOEXEC);

	if (fd < 0)
		return explain_open_failure(err);
	for (size_t i = 0; i < ARRAY_SIZE(required); i++) {
		if (!kvm_capability(fd, required[i].number)) {
			close(fd);
			return fail(
				err, ENOTSUP,
				"KVM here lacks KVM_CAP_%s; use Linux 6.1 or later, on a CPU with XSAVE",
				required[i].name);
		}
	}
	return fd;
}

int kvm_check_hardware(struct error *err)
{
	const unsigned int vmx = 1U << 5, svm = 1U << 2;
	unsigned int eax, ebx, ecx, edx;

	if ((__get_cpuid(1, &eax, &ebx, &ecx, &edx) && ecx & vmx) ||
	    (__get_cpuid(0x80000001, &eax, &ebx, &ecx, &edx) && ecx & svm))
		return 0;
	return fail(
		err, ENOTSUP,
		DEVICE
		" has neither VT-x nor AMD-V behind it, so it runs only guests that were built for it; turn on nested virtualization, or run thaw in the emulated lab (images/lab)");
}

int kvm_call_named(int fd, unsigned long command, const char *name, uintptr_t argument,
		   struct error *err)
{
	int result = TEMP_FAILURE_RETRY(ioctl(fd, command, argument));

	return result < 0 ? fail_errno(err, "%s failed", name) : result;
}

/* It is N or 0, by the kernel's version. */
static bool is_off(const char *parameter)
{
	return setting_has(parameter, "N") || setting_has(parameter, "0");
}

/* The module cannot be loaded again while we have a VM. */
bool kvm_has_shadow_paging(void)
{
	static int answer = -1;

	if (answer < 0)
		answer = is_off("/sys/module/kvm_amd/parameters/npt") ||
			 is_off("/sys/module/kvm_intel/parameters/ept");
	return answer;
}
