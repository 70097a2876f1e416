#include "vmm/host/sandbox/sandbox.h"

#include <linux/seccomp.h>
#include <signal.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <ucontext.h>
#include <unistd.h>

#include "vmm/host/terminal.h"

/* The call has not been made. The second argument tells one ioctl from another. */
static void on_forbidden_call(int number, siginfo_t *info, void *context)
{
	char line[256];
	int length = snprintf(
		line, sizeof(line),
		"thaw: system call %d (with %#llx) is forbidden by the seccomp filter; report this, and if the guest is trusted, use --no-seccomp meanwhile\n",
		info->si_syscall, ((ucontext_t *)context)->uc_mcontext.gregs[REG_RSI]);

	if (info->si_code > 0)
		TEMP_FAILURE_RETRY(write(STDERR_FILENO, line, length));
	terminal_restore_and_die(number);
}

int sandbox_enter(const struct sock_fprog *filter, struct error *err)
{
	struct sigaction action = { .sa_sigaction = on_forbidden_call, .sa_flags = SA_SIGINFO };
	struct sock_filter code[SANDBOX_MAX_INSTRUCTIONS];
	struct sock_fprog own = { filter->len, code };

	for (size_t i = 0; i < filter->len; i++) {
		code[i] = filter->filter[i];
		if (code[i].k == SANDBOX_OWN_PID)
			code[i].k = getpid();
	}
	sigaction(SIGSYS, &action, NULL);
	if (prctl(PR_SET_NO_NEW_PRIVS, 1L, 0L, 0L, 0L) ||
	    syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER,
		    SECCOMP_FILTER_FLAG_TSYNC | SECCOMP_FILTER_FLAG_TSYNC_ESRCH, &own))
		return fail(
			err, errno,
			"cannot install the seccomp filter (%m); use a kernel with CONFIG_SECCOMP_FILTER, or pass --no-seccomp");
	return 0;
}
