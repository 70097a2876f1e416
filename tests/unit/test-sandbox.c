/* The filters, as they are shipped. Each call is tried in a process of its own. */
#include <fcntl.h>
#include <linux/kvm.h>
#include <sched.h>
#include <signal.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tests/unit/support.h"
#include "vmm/host/sandbox/sandbox.h"

#define X32_BIT 0x40000000

/* No process has this id. */
#define NOBODY 0x7ffffff0

/* Its other arguments are zero, and each call that is let through fails without doing anything. */
struct call {
	long number, first, second;
};

static void *make_call(void *argument)
{
	const struct call *call = argument;

	syscall(call->number, call->first, call->second, 0L, 0L, 0L, 0L);
	return NULL;
}

static int go_fds[2];

static void *make_call_later(void *argument)
{
	char byte;

	return read(go_fds[0], &byte, 1) ? NULL : make_call(argument);
}

/* The call comes from a thread that was there before the filter. */
static bool is_forbidden(const struct sock_fprog *filter, struct call call)
{
	pid_t child = fork();
	struct buffer said;
	pthread_t thread;
	int status;

	if (!child) {
		setrlimit(RLIMIT_CORE, &(struct rlimit){ 0 });
		if (dup2(creat("said", 0600), STDERR_FILENO) < 0 || pipe(go_fds) ||
		    pthread_create(&thread, NULL, make_call_later, &call) ||
		    sandbox_enter(filter, &test_err))
			_exit(1);
		close(go_fds[1]);
		_exit(pthread_join(thread, NULL));
	}
	assert_int_equal(waitpid(child, &status, 0), child);
	assert_true(!status || (WIFSIGNALED(status) && WTERMSIG(status) == SIGSYS));
	said = read_file("said");
	assert_int_equal(!!strstr((char *)said.data, "forbidden by the seccomp filter"), !!status);
	buffer_free(&said);
	return status;
}

static void
neither_job_can_run_programs_or_reach_other_processes_or_the_kernel_at_large(void **state)
{
	const struct call calls[] = {
		{ SYS_execve, 0, 0 },
		{ SYS_execveat, -1, 0 },
		{ SYS_ptrace, -1, NOBODY },
		{ SYS_process_vm_readv, NOBODY, 0 },
		{ SYS_clone, CLONE_NEWUSER | CLONE_FS, 0 },
		{ SYS_unshare, -1, 0 },
		{ SYS_mount, 0, 0 },
		{ SYS_bpf, -1, 0 },
		{ SYS_io_uring_setup, 0, 0 },
		{ SYS_keyctl, -1, 0 },
		{ SYS_setuid, -1, 0 },
		{ SYS_socket, AF_PACKET, -1 },
		{ SYS_ioctl, -1, TIOCSTI },
		{ SYS_ioctl, -1, KVM_SET_NESTED_STATE },
		{ SYS_prctl, PR_SET_SECCOMP, 0 },
		{ SYS_fcntl, -1, F_SETOWN },
		{ SYS_prlimit64, NOBODY, 0 },
		{ SYS_getpid | X32_BIT, 0, 0 },
	};

	for (size_t i = 0; i < ARRAY_SIZE(calls); i++) {
		if (!is_forbidden(&machine_filter, calls[i]) ||
		    !is_forbidden(&server_filter, calls[i]))
			fail_msg("call %zu of the list got through", i);
	}
}

static void each_job_has_only_what_it_needs(void **state)
{
	const struct call run = { SYS_ioctl, -1, KVM_RUN }, kill = { SYS_kill, NOBODY, SIGKILL },
			  signal = { SYS_tgkill, NOBODY, NOBODY };

	assert_true(!is_forbidden(&machine_filter, run) && is_forbidden(&server_filter, run));
	assert_true(is_forbidden(&machine_filter, kill) && !is_forbidden(&server_filter, kill));
	assert_true(is_forbidden(&machine_filter, signal));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(
			neither_job_can_run_programs_or_reach_other_processes_or_the_kernel_at_large),
		cmocka_unit_test(each_job_has_only_what_it_needs),
	};

	return cmocka_run_group_tests(tests, enter_scratch, leave_scratch);
}
