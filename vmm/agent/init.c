/*
 * As a guest's first process this sets the system up, starts the agent and the guest's own program,
 * and shuts down when that ends or it is asked to. As any other it is the agent, modprobe or a
 * copier.
 */
#include <err.h>
#include <fcntl.h>
#include <linux/input.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/pidfd.h>
#include <sys/reboot.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <termios.h>
#include <unistd.h>

#include "vmm/agent/agent.h"
#include "vmm/agent/process.h"
#include "vmm/agent/protocol.h"
#include "vmm/agent/tree.h"

/* How long a process that has asked for a shutdown gets to exit. */
#define SENDER_MS 3000

/* So that an agent that cannot run does not take a whole CPU. */
#define RESTART_MS 100

static pid_t start_child(void)
{
	pid_t pid = fork();
	sigset_t none;

	if (pid < 0)
		err(EXIT_FAILURE, "cannot start a process");
	sigemptyset(&none);
	if (!pid)
		sigprocmask(SIG_SETMASK, &none, NULL);
	return pid;
}

/*
 * The file has its arguments, each ending in a NUL. With none, there is nothing to wait for. We
 * lead the console's session, since the end of its leader would hang up on the program's children.
 */
static pid_t start_program(void)
{
	static struct process process;
	char complaint[8192];
	pid_t pid;

	process.words = read_texts(HOME_FOLDER "/command");
	if (!process.words) {
		puts("READY");
		fflush(stdout);
		return -1;
	}
	setsid();
	ioctl(STDIN_FILENO, TIOCSCTTY, 1);
	pid = start_child();
	if (pid)
		return pid;
	setpgid(0, 0);
	signal(SIGTTOU, SIG_IGN);
	tcsetpgrp(STDIN_FILENO, getpid());
	signal(SIGTTOU, SIG_DFL);
	if (process_prepare(&process))
		process_exec(&process);
	process_explain(&process, complaint, sizeof(complaint));
	fputs(complaint, stderr);
	exit(process.status);
}

/* While a guest is built, its program may finish its work. */
static bool ends_guest(int status, bool may_finish)
{
	return status || !may_finish || !access(SETTLED_FILE, F_OK);
}

static void tell_end(int status)
{
	if (WIFSIGNALED(status))
		fprintf(stderr, "thaw: the guest's program was killed (%s)\n",
			strsignal(WTERMSIG(status)));
	else if (status)
		fprintf(stderr, "thaw: the guest's program exited with status %d\n",
			WEXITSTATUS(status));
	host_page_tell_end(status);
}

/* So that input waits for the guest, and does not overflow. */
static void use_flow_control(void)
{
	struct termios mode;

	if (!tcgetattr(STDIN_FILENO, &mode)) {
		mode.c_cflag |= CRTSCTS;
		tcsetattr(STDIN_FILENO, TCSANOW, &mode);
	}
}

/* We keep the sockets open too, so that connections wait for an agent that is started again. */
static pid_t start_agent(struct listeners listeners, int delay_ms)
{
	pid_t pid = listeners.commands < 0 ? -1 : start_child();

	if (pid)
		return pid;
	poll(NULL, 0, delay_ms);
	agent_serve(listeners);
}

/* The signals are those of BusyBox's init, and the real-time ones those of systemd. */
static int ending_for(int number)
{
	if (number == SIGTERM || number == SIGINT || number == SIGRTMIN + 5)
		return RB_AUTOBOOT;
	if (number == SIGUSR1 || number == SIGUSR2 || number == SIGPWR || number == SIGRTMIN + 3 ||
	    number == SIGRTMIN + 4)
		return RB_POWER_OFF;
	return 0;
}

static int take_signals(void)
{
	sigset_t handled, blocked;

	sigemptyset(&handled);
	for (int number = 1; number < NSIG; number++) {
		if (number == SIGCHLD || ending_for(number))
			sigaddset(&handled, number);
	}
	blocked = handled;
	sigaddset(&blocked, SIGTTOU); /* we use the console from the background */
	sigprocmask(SIG_BLOCK, &blocked, NULL);
	return signalfd(-1, &handled, SFD_CLOEXEC);
}

/* So that `reboot` gets to exit, and is not ended by the very shutdown that it asked for. */
static void wait_for_sender(pid_t pid)
{
	struct pollfd sender = { .fd = pidfd_open(pid, 0), .events = POLLIN };

	if (sender.fd >= 0)
		poll(&sender, 1, SENDER_MS);
}

struct program {
	pid_t pid; /* -1 if there is none, or it has ended */
	int status;
	bool may_finish;
};

/* Returns the argument for reboot(). */
static int supervise(int signals, struct listeners listeners, struct program *program)
{
	struct pollfd polled[] = {
		{ .fd = signals, .events = POLLIN },
		{ .fd = open("/dev/input/event0", O_RDONLY | O_CLOEXEC), .events = POLLIN },
	};
	pid_t agent = start_agent(listeners, 0);
	struct signalfd_siginfo info;
	struct input_event event;
	int status;

	program->pid = start_program();
	while (poll(polled, 2, -1) > 0) {
		if (polled[1].revents && read(polled[1].fd, &event, sizeof(event)) != sizeof(event))
			polled[1].fd = -1;
		else if (polled[1].revents && event.type == EV_KEY && event.code == KEY_POWER)
			break;
		if (polled[0].revents && read(signals, &info, sizeof(info)) > 0 &&
		    info.ssi_signo != SIGCHLD) {
			wait_for_sender((pid_t)info.ssi_pid);
			return ending_for((int)info.ssi_signo);
		}
		for (pid_t pid; (pid = waitpid(-1, &status, WNOHANG)) > 0;) {
			if (pid == agent)
				agent = start_agent(listeners, RESTART_MS);
			if (pid != program->pid)
				continue;
			program->pid = -1;
			program->status = status;
			if (ends_guest(status, program->may_finish))
				return RB_POWER_OFF;
		}
	}
	return RB_POWER_OFF;
}

int main(int argc, char **argv)
{
	struct listeners listeners = { -1, -1, -1 };
	struct program program = { .may_finish = !strcmp(argv[argc - 1], AGENT_MAY_FINISH) };
	int signals, ending;
	bool vsock;

	if (argc > 1 && !strcmp(basename(*argv), "modprobe"))
		return modules_load_on_demand(argv[argc - 1]) ? EXIT_SUCCESS : EXIT_FAILURE;
	if (getpid() != 1 && argc > 1 && !strcmp(argv[1], TREE_VERB))
		return copy_files(argc - 2, argv + 2) ? EXIT_SUCCESS : EXIT_FAILURE;
	if (getpid() != 1) {
		host_page_map();
		listeners = agent_listen();
		if (listeners.commands < 0)
			return EXIT_FAILURE;
		agent_serve(listeners);
	}
	signals = take_signals();
	use_flow_control();
	vsock = boot_prepare();
	host_page_map();
	container_set_up();
	network_configure();
	/* The agent is listening before the program can say that it is time for a snapshot. */
	if (vsock)
		listeners = agent_listen();
	if (listeners.commands < 0)
		clock_follow_host();
	ending = supervise(signals, listeners, &program);
	tell_end(stop_processes(program.pid) ?: program.status);
	tcdrain(STDOUT_FILENO);
	sync();
	mount(NULL, "/", NULL, MS_REMOUNT | MS_RDONLY, NULL);
	return reboot(ending);
}
