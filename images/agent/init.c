/*
 * As a guest's first process this sets the system up, starts the agent and the guest's own program,
 * and powers off when that ends or the power button is pressed. As any other it is just the agent.
 */
#include <err.h>
#include <fcntl.h>
#include <linux/input.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/reboot.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <termios.h>
#include <unistd.h>

#include "images/agent/agent.h"

#define PATH "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin:/app"

/* How long processes get to end by themselves. */
#define GRACE_MS 3000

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

/* The file has its arguments, each ending in a NUL. With none, there is nothing to wait for. */
static pid_t start_program(void)
{
	FILE *file = fopen(HOME_FOLDER "/command", "re");
	static char *words[1024];
	size_t count = 0, room_bytes = 0;
	pid_t pid;

	while (file && count + 1 < sizeof(words) / sizeof(*words) &&
	       getdelim(&words[count], &room_bytes, '\0', file) > 0) {
		count++;
		room_bytes = 0;
	}
	words[count] = NULL;
	if (file)
		fclose(file);
	if (!count) {
		puts("READY");
		fflush(stdout);
		return -1;
	}
	pid = start_child();
	if (pid)
		return pid;
	setsid();
	ioctl(STDIN_FILENO, TIOCSCTTY, 1);
	execvp(*words, words);
	err(EXIT_FAILURE, "cannot run '%s'", *words);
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

static void wait_for_end(int signals, pid_t program)
{
	struct pollfd polled[] = {
		{ .fd = signals, .events = POLLIN },
		{ .fd = open("/dev/input/event0", O_RDONLY | O_CLOEXEC), .events = POLLIN },
	};
	struct signalfd_siginfo info;
	struct input_event event;

	while (poll(polled, 2, -1) > 0) {
		if (polled[1].revents && read(polled[1].fd, &event, sizeof(event)) != sizeof(event))
			polled[1].fd = -1;
		else if (polled[1].revents && event.type == EV_KEY && event.code == KEY_POWER)
			return;
		if (polled[0].revents && read(signals, &info, sizeof(info)) > 0 &&
		    info.ssi_signo != SIGCHLD)
			return;
		for (pid_t pid; (pid = waitpid(-1, NULL, WNOHANG)) > 0;) {
			if (pid == program)
				return;
		}
	}
}

static void end_processes(int signal_number)
{
	kill(-1, signal_number);
	for (int waited_ms = 0; waited_ms < GRACE_MS;) {
		pid_t pid = waitpid(-1, NULL, WNOHANG);

		if (pid < 0)
			return;
		if (!pid)
			waited_ms += poll(NULL, 0, 10) + 10;
	}
}

int main(void)
{
	sigset_t handled;
	pid_t program;
	int listener;

	if (getpid() != 1) {
		listener = agent_listen();
		if (listener < 0)
			return EXIT_FAILURE;
		agent_serve(listener);
	}
	/* BusyBox's poweroff asks with SIGUSR2. */
	sigemptyset(&handled);
	sigaddset(&handled, SIGCHLD);
	sigaddset(&handled, SIGUSR2);
	sigprocmask(SIG_BLOCK, &handled, NULL);
	use_flow_control();
	/* The agent is listening before the program can say that it is time for a snapshot. */
	listener = boot_prepare() ? agent_listen() : -1;
	network_configure();
	setenv("PATH", PATH, false);
	if (listener >= 0 && !start_child())
		agent_serve(listener);
	close(listener);
	program = start_program();
	wait_for_end(signalfd(-1, &handled, SFD_CLOEXEC), program);

	/* An interactive shell ignores SIGTERM, and ends when its terminal does. */
	tcdrain(STDOUT_FILENO);
	kill(-1, SIGTERM);
	ioctl(STDIN_FILENO, TIOCVHANGUP);
	end_processes(0);
	end_processes(SIGKILL);
	sync();
	mount(NULL, "/", NULL, MS_REMOUNT | MS_RDONLY, NULL);
	return reboot(RB_POWER_OFF);
}
