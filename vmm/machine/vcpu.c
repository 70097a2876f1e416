/*
 * A vCPU parks only after a KVM_RUN that ended in EINTR. KVM finishes a port or MMIO access at the
 * start of the next KVM_RUN, even one that `immediate_exit` cuts short, so a parked vCPU is never
 * in the middle of an instruction and its state can be saved.
 */
#include "vmm/machine/vcpu.h"

#include <inttypes.h>
#include <signal.h>
#include <sys/mman.h>
#include <unistd.h>

#include "vmm/host/terminal.h"
#include "vmm/machine/dma.h"
#include "vmm/machine/machine.h"
#include "vmm/machine/prefault.h"
#include "vmm/machine/x86/mce.h"
#include "vmm/machine/x86/platform.h"

static __thread struct vcpu *this_vcpu;

static void set_immediate_exit(struct vcpu *vcpu, bool value)
{
	__atomic_store_n(&vcpu->run->immediate_exit, value, __ATOMIC_SEQ_CST);
}

static void on_kick(int number)
{
	if (this_vcpu)
		set_immediate_exit(this_vcpu, true);
}

/* KVM sends SIGBUS when the guest touches a poisoned page, and KVM_RUN then returns EINTR. */
static void on_fault(int number, siginfo_t *info, void *context)
{
	int code = number == SIGBUS ? info->si_code : 0;

	dma_catch(info);
	if (this_vcpu && this_vcpu->in_guest && code == BUS_MCEERR_AR)
		this_vcpu->poisoned_addr = (uintptr_t)info->si_addr;
	else if (code != BUS_MCEERR_AO) /* an early warning; a touch will follow, or not */
		terminal_restore_and_die(number);
}

void vcpu_handle_signals(void)
{
	struct sigaction kick = { .sa_handler = on_kick };
	/* dma_catch() jumps out of the handler, which must not leave the signal blocked. */
	struct sigaction fault = { .sa_sigaction = on_fault, .sa_flags = SA_SIGINFO | SA_NODEFER };

	sigaction(SIGKICK, &kick, NULL);
	sigaction(SIGBUS, &fault, NULL);
	sigaction(SIGSEGV, &fault, NULL);
}

void vcpu_accept_kicks(void)
{
	sigset_t kick;

	sigemptyset(&kick);
	sigaddset(&kick, SIGKICK);
	pthread_sigmask(SIG_UNBLOCK, &kick, NULL);
}

/* This fails, and need not succeed, for a guest that does not use kvm-clock. */
void vcpu_excuse_pause(const struct vcpu *vcpu)
{
	ioctl(vcpu->fd, KVM_KVMCLOCK_CTRL, 0);
}

static int report_poison(struct vcpu *vcpu, uint64_t host_addr, struct error *err)
{
	struct ram *ram = vcpu->machine->ram;
	uint64_t offset = host_addr - (uintptr_t)ram->memory.host, page = offset / PAGE_BYTES;

	if (offset >= ram->memory.size_bytes)
		return fail(err, EHWPOISON,
			    "the host's memory failed outside guest RAM; check the host");
	/* The pager knows its own bad pages. This one may be the hardware's. */
	page_set_add(&ram->bad, page_window(page), page_bit(page));
	/* The guest would retire one page, and go on to use the other 511. */
	if (ram->memory.kind == MEMORY_HUGE)
		return fail(err, EHWPOISON,
			    "the guest touched a huge page, near page %" PRIu64
			    ", of which a part is bad; restore it without --huge-pages",
			    page);
	return mce_inject(vcpu, page, err);
}

static int handle_efault(struct vcpu *vcpu, uint64_t fence_epoch, struct error *err)
{
	uint64_t host_addr;

	switch (fence_explain(&vcpu->machine->ram->memory.fence, fence_epoch, &host_addr)) {
	case FENCE_HIT:
		return report_poison(vcpu, host_addr, err);
	case FENCE_MOVED:
		return 0;
	default:
		return fail(err, EFAULT,
			    "KVM cannot reach guest memory; check the host's free memory");
	}
}

static int handle_mmio(struct vcpu *vcpu, struct error *err)
{
	uint64_t gpa = vcpu->run->mmio.phys_addr, offset;

	/*
	 * KVM takes a bad page for a device when it meets one in an instruction that it is
	 * emulating. It would finish that with whatever we gave it, before any machine check.
	 */
	if (gpa_to_ram_offset(gpa, vcpu->machine->ram->memory.size_bytes, &offset))
		return fail(
			err, EHWPOISON,
			"the guest used bad page %" PRIu64
			" for I/O, where no machine check can stop it; restore a snapshot in which that page is good",
			offset / PAGE_BYTES);
	vcpu->machine->device_ops->mmio(vcpu->machine, vcpu->run);
	return 0;
}

static int handle_exit(struct vcpu *vcpu, struct error *err)
{
	struct kvm_run *run = vcpu->run;

	switch (run->exit_reason) {
	case KVM_EXIT_IO:
		vcpu->machine->device_ops->port_io(vcpu->machine, run);
		return 0;
	case KVM_EXIT_MMIO:
		return handle_mmio(vcpu, err);
	case KVM_EXIT_SHUTDOWN:
		return fail(
			err, EIO,
			"the guest crashed with a triple fault on vCPU %u; 'thaw doctor', or 'earlyprintk=ttyS0' on its command line, may show why",
			vcpu->index);
	case KVM_EXIT_FAIL_ENTRY:
		return fail(
			err, EIO,
			"the CPU refused to run vCPU %u (reason %#llx); a snapshot needs a host like the one it came from",
			vcpu->index, run->fail_entry.hardware_entry_failure_reason);
	case KVM_EXIT_INTERNAL_ERROR:
		return fail(
			err, EIO,
			"KVM cannot go on with vCPU %u (internal error %u); the guest may have jumped outside its RAM, unless 'thaw doctor' finds fault with the host",
			vcpu->index, run->internal.suberror);
	default:
		return fail(err, EIO, "vCPU %u stopped for an unexpected reason, KVM exit %u",
			    vcpu->index, run->exit_reason);
	}
}

/* Enters the guest once. Returns 1 if the vCPU may park now. */
static int run_once(struct vcpu *vcpu, struct error *err)
{
	struct machine *machine = vcpu->machine;
	uint64_t epoch = fence_epoch(&machine->ram->memory.fence), poisoned_addr;
	int code;

	set_immediate_exit(vcpu, false);
	if (machine->holds || (!vcpu->index && machine->ram->wants_prefault))
		set_immediate_exit(vcpu, true);
	recorder_wait(machine->ram->recorder);
	vcpu->in_guest = true;
	code = ioctl(vcpu->fd, KVM_RUN, 0) ? errno : 0;
	vcpu->in_guest = false;

	poisoned_addr = atomic_exchange(&vcpu->poisoned_addr, 0);
	if (poisoned_addr && report_poison(vcpu, poisoned_addr, err))
		return -1;
	switch (code) {
	case 0:
		return handle_exit(vcpu, err);
	case EINTR:
		return machine->holds != 0;
	case EAGAIN: /* it has been sent INIT or SIPI, which the first never waits for */
		return vcpu->index ?
			       0 :
			       fail(err, EAGAIN,
				    "KVM cannot start a thread of its own; raise ulimit -u, or the cgroup's pids.max");
	case EFAULT:
		return handle_efault(vcpu, epoch, err);
	default:
		errno = code;
		return fail_errno(err, "KVM_RUN failed on vCPU %u", vcpu->index);
	}
}

static int run_until_held(struct vcpu *vcpu, struct error *err)
{
	struct machine *machine = vcpu->machine;
	uint64_t never = 0;
	int result;

	prefault_poll(vcpu);
	if (atomic_compare_exchange_strong(&machine->first_run_ns, &never, monotonic_ns()))
		machine_notify(machine);
	do {
		/* A slow reader slows the guest down. A kick interrupts this, and loses nothing. */
		if (!machine->holds && console_flush(machine->console, err))
			return -1;
		result = run_once(vcpu, err);
		prefault_poll(vcpu);
	} while (!result);
	return result < 0 ? -1 : 0;
}

static void vcpu_thread(void *argument)
{
	struct vcpu *vcpu = argument;
	_Atomic pid_t *running = &vcpu->machine->ram->vcpus.thread_ids[vcpu->index];
	struct error err;

	this_vcpu = vcpu;
	vcpu->thread_id = gettid();
	vcpu_accept_kicks();

	while (machine_unpark(vcpu->machine)) {
		*running = vcpu->thread_id;
		if (run_until_held(vcpu, &err))
			machine_end(vcpu->machine, ENDING_FAILURE, &err);
		*running = 0;
		vcpu_excuse_pause(vcpu);
		machine_park(vcpu->machine);
	}
}

int vcpu_create(struct machine *machine, unsigned int index, struct error *err)
{
	int run_bytes = kvm_call(machine->kvm_fd, KVM_GET_VCPU_MMAP_SIZE, 0, err);
	struct vcpu *vcpu = &machine->vcpus[index];

	if (run_bytes < 0)
		return -1;

	vcpu->machine = machine;
	vcpu->index = index;
	vcpu->run_bytes = run_bytes;
	vcpu->fd = kvm_call(machine->vm_fd, KVM_CREATE_VCPU, index, err);
	if (vcpu->fd < 0)
		return -1;
	vcpu->stats_fd = kvm_call(vcpu->fd, KVM_GET_STATS_FD, 0, err);
	if (vcpu->stats_fd < 0)
		goto close_fd;
	vcpu->run = mmap(NULL, run_bytes, PROT_READ | PROT_WRITE, MAP_SHARED, vcpu->fd, 0);
	if (vcpu->run == MAP_FAILED) {
		error_set_errno(err, "cannot map vCPU %u", index);
		goto close_stats;
	}
	if (platform_setup_vcpu(vcpu, err) ||
	    thread_start(&vcpu->thread, "vcpu", vcpu_thread, vcpu, err))
		goto unmap;
	return 0;

unmap:
	munmap(vcpu->run, run_bytes);
close_stats:
	close(vcpu->stats_fd);
close_fd:
	close(vcpu->fd);
	return -1;
}

void vcpu_destroy(struct vcpu *vcpu)
{
	thread_join(&vcpu->thread);
	munmap(vcpu->run, vcpu->run_bytes);
	close(vcpu->stats_fd);
	close(vcpu->fd);
}
