#include "vmm/host/sandbox/policy/rules.h"

#include <asm/termbits.h>
#include <fcntl.h>
#include <linux/if_tun.h>
#include <linux/sockios.h>
#include <sched.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/socket.h>

#include "restore/compat.h"
#include "vmm/host/kvm-compat.h"
#include "vmm/host/sandbox/sandbox.h"

/* clang-format off */
#define CALL(name)		     { .call = SCMP_SYS(name) }
#define WITH(name, index, wanted)    { SCMP_SYS(name), 0, index, UINT64_MAX, wanted }
#define IOCTL(request)		     WITH(ioctl, 1, request)
#define FCNTL(command)		     WITH(fcntl, 1, command)
#define STATE(name)		     IOCTL(KVM_GET_##name), IOCTL(KVM_SET_##name)

const struct rule common_rules[] = {
	/* Memory. */
	CALL(brk), CALL(madvise), CALL(mmap), CALL(mprotect), CALL(mremap), CALL(munmap),

	/* Threads. A filter cannot read the flags of clone3(), so glibc is sent back to clone(). */
	{ SCMP_SYS(clone), .mask = CLONE_THREAD, .value = CLONE_THREAD },
	{ SCMP_SYS(clone3), .refusal = ENOSYS },
	CALL(exit), CALL(exit_group), CALL(futex), CALL(rseq), CALL(set_robust_list),
	CALL(sched_getaffinity), CALL(sched_yield), WITH(prctl, 0, PR_SET_NAME),

	/* Signals. */
	CALL(restart_syscall), CALL(rt_sigaction), CALL(rt_sigprocmask),
	CALL(rt_sigreturn), CALL(signalfd4),

	/* Waiting, and time. */
	CALL(epoll_create1), CALL(epoll_ctl), CALL(epoll_wait), CALL(eventfd2), CALL(poll),
	CALL(ppoll), CALL(timerfd_create), CALL(timerfd_settime), CALL(clock_gettime),
	CALL(clock_nanosleep), CALL(gettimeofday), CALL(time),

	/* Descriptors. Without F_SETOWN, none can be made to signal another process. */
	FCNTL(F_DUPFD_CLOEXEC), FCNTL(F_GETFD), FCNTL(F_SETFD), FCNTL(F_GETFL), FCNTL(F_SETFL),
	FCNTL(F_OFD_GETLK), FCNTL(F_OFD_SETLK), FCNTL(F_SETLEASE),
	FCNTL(F_DUPFD), FCNTL(F_GETLK), FCNTL(F_SETLK), FCNTL(F_SETLKW),
	CALL(close), CALL(pipe2), CALL(lseek), CALL(read), CALL(readv), CALL(pread64),
	CALL(preadv2), CALL(write), CALL(writev), CALL(pwrite64), CALL(memfd_create),

	/* Files: snapshots, statistics and caches are opened and written at any time. */
	CALL(openat), CALL(access), CALL(faccessat2), CALL(fstat), CALL(newfstatat), CALL(statx),
	CALL(fstatfs), CALL(getcwd), CALL(getdents64), CALL(readlink), CALL(readlinkat),
	CALL(fadvise64), CALL(fallocate), CALL(ftruncate), CALL(fchmod), CALL(fsync),
	CALL(fdatasync), CALL(sync_file_range), CALL(linkat), CALL(renameat), CALL(unlink),
	CALL(unlinkat),

	/* Sockets. Without netlink, the resolver only sorts its answers less well. */
	WITH(socket, 0, AF_UNIX), WITH(socket, 0, AF_INET), WITH(socket, 0, AF_INET6),
	{ SCMP_SYS(socket), EAFNOSUPPORT, 0, UINT64_MAX, AF_NETLINK },
	WITH(socketpair, 0, AF_UNIX),
	CALL(accept4), CALL(connect), CALL(shutdown), CALL(getpeername), CALL(getsockname),
	CALL(getsockopt), CALL(setsockopt), CALL(recvfrom), CALL(recvmsg), CALL(sendto),
	CALL(sendmsg),

	/* The pager. */
	IOCTL(UFFDIO_CONTINUE), IOCTL(UFFDIO_COPY), IOCTL(UFFDIO_POISON),
	IOCTL(UFFDIO_UNREGISTER), IOCTL(UFFDIO_WAKE), IOCTL(UFFDIO_WRITEPROTECT),
	IOCTL(UFFDIO_ZEROPAGE),

	/* What glibc, the resolver, libcurl and GnuTLS ask besides. */
	CALL(getpid), CALL(gettid), CALL(getuid), CALL(geteuid), CALL(getgid), CALL(getegid),
	CALL(getrandom), CALL(getrusage), WITH(prlimit64, 0, 0), CALL(sysinfo), CALL(uname),
	CALL(sendmmsg), IOCTL(FIONBIO), IOCTL(FIONREAD), IOCTL(TCGETS), IOCTL(TCGETS2),
	IOCTL(SIOCGIFINDEX), CALL(statfs), WITH(prctl, 0, PR_CAPBSET_READ),
	WITH(prctl, 0, PR_GET_NAME),
	{ .call = END_OF_RULES },
};

/* It makes its VM after it is confined, so that what a snapshot says is parsed in confinement. */
const struct rule machine_rules[] = {
	{ SCMP_SYS(clone), EPERM, 0, UINT64_MAX, CLONE_VM | CLONE_VFORK | SIGCHLD }, /* posix_spawn() */
	WITH(tgkill, 0, SANDBOX_OWN_PID),

	/* Caches, the control and vsock sockets, and libvirt's saved images. */
	CALL(mkdir), CALL(flock), CALL(utimensat), CALL(bind), CALL(listen), CALL(dup3),

	/* Its own memory. */
	CALL(userfaultfd), IOCTL(USERFAULTFD_IOC_NEW), IOCTL(UFFDIO_API),
	IOCTL(UFFDIO_REGISTER), IOCTL(PAGEMAP_SCAN), CALL(mincore),

	/* The terminal, and taps. */
	CALL(getpgrp), IOCTL(TCFLSH), IOCTL(TCSETS), IOCTL(TCSETS2), IOCTL(TIOCGPGRP),
	IOCTL(TIOCGWINSZ),
	IOCTL(TUNGETIFF), IOCTL(TUNSETIFF), IOCTL(TUNSETOFFLOAD), IOCTL(TUNSETVNETHDRSZ),

	/* KVM: making a machine, running it, and its state. */
	IOCTL(KVM_CHECK_EXTENSION), IOCTL(KVM_CREATE_IRQCHIP), IOCTL(KVM_CREATE_VCPU),
	IOCTL(KVM_CREATE_VM), IOCTL(KVM_ENABLE_CAP), IOCTL(KVM_GET_MSR_INDEX_LIST),
	IOCTL(KVM_GET_SUPPORTED_CPUID), IOCTL(KVM_GET_VCPU_MMAP_SIZE), IOCTL(KVM_SET_CPUID2),
	IOCTL(KVM_SET_IDENTITY_MAP_ADDR), IOCTL(KVM_SET_TSS_ADDR),
	IOCTL(KVM_SET_USER_MEMORY_REGION), IOCTL(KVM_X86_GET_MCE_CAP_SUPPORTED),
	IOCTL(KVM_X86_SETUP_MCE),
	IOCTL(KVM_RUN), IOCTL(KVM_IRQ_LINE), IOCTL(KVM_GET_DIRTY_LOG), IOCTL(KVM_KVMCLOCK_CTRL),
	IOCTL(KVM_GET_STATS_FD), IOCTL(KVM_PRE_FAULT_MEMORY), IOCTL(KVM_X86_SET_MCE),
	STATE(CLOCK), STATE(DEBUGREGS), STATE(IRQCHIP), STATE(LAPIC), STATE(MP_STATE), STATE(MSRS),
	STATE(REGS), STATE(SREGS), STATE(SREGS2), STATE(TSC_KHZ), STATE(VCPU_EVENTS), STATE(XCRS),
	IOCTL(KVM_GET_XSAVE2), IOCTL(KVM_SET_XSAVE),
	{ .call = END_OF_RULES },
};

/* The supervisor starts its worker, and either kills a client that cannot be served. */
const struct rule server_rules[] = {
	WITH(clone, 0, CLONE_FILES | SIGCHLD), WITH(prctl, 0, PR_SET_PDEATHSIG),
	CALL(getppid), CALL(wait4), CALL(tgkill), CALL(pidfd_open),
	WITH(kill, 1, SIGKILL), WITH(pidfd_send_signal, 1, SIGKILL),
	{ SCMP_SYS(bind), .refusal = EACCES }, /* a resolver's plug-in may try to reach D-Bus */
	{ .call = END_OF_RULES },
};

/* What Landlock does not cover of a file that a pool's guest can read, or covers only since Linux 6.2. */
const struct rule worker_rules[] = {
	{ SCMP_SYS(fchmod), .refusal = EPERM }, { SCMP_SYS(flock), .refusal = EPERM },
	{ SCMP_SYS(utimensat), .refusal = EPERM },
	{ SCMP_SYS(openat), EACCES, 2, O_TRUNC, O_TRUNC },
	{ .call = END_OF_RULES },
};

/* Nor does it cover connections, even to a Unix socket that has a path. */
const struct rule offline_rules[] = {
	{ SCMP_SYS(socket), .refusal = EACCES }, { SCMP_SYS(connect), .refusal = EACCES },
	{ .call = END_OF_RULES },
};

/* To look for leaks, a process of LeakSanitizer's stops the threads. */
const struct rule sanitizer_rules[] = {
	WITH(clone, 0, CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_UNTRACED),
	CALL(dup), CALL(dup2), CALL(getdents), CALL(getppid), CALL(nanosleep), CALL(open),
	CALL(pipe), CALL(prctl), CALL(ptrace), CALL(sigaltstack), CALL(stat), CALL(wait4),
	{ .call = END_OF_RULES },
};
/* clang-format on */
