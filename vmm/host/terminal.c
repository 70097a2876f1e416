#include "vmm/host/terminal.h"

#include <signal.h>
#include <stdatomic.h>
#include <termios.h>
#include <unistd.h>

#include "snapshot-format/base/util.h"

/* For the signal handlers. */
static struct termios original;
static atomic_bool changed;

bool terminal_is_ours(void)
{
	pid_t foreground = tcgetpgrp(STDIN_FILENO);

	return foreground <= 0 || foreground == getpgrp();
}

bool terminal_make_raw(enum terminal_mode mode)
{
	/* Those that kill, and that neither the main loop nor the vCPUs handle. */
	static const int fatal[] = { SIGABRT, SIGALRM, SIGFPE,	SIGILL, SIGQUIT,
				     SIGSYS,  SIGTRAP, SIGUSR2, SIGXCPU };
	struct sigaction action;
	struct termios raw;

	if (tcgetattr(STDIN_FILENO, &original))
		return false;
	changed = true;
	for (size_t i = 0; i < ARRAY_SIZE(fatal); i++) {
		if (!sigaction(fatal[i], NULL, &action) && action.sa_handler == SIG_DFL)
			signal(fatal[i], terminal_restore_and_die);
	}
	raw = original;
	cfmakeraw(&raw);
	if (mode == TERMINAL_RAW_KEYS)
		raw.c_oflag = original.c_oflag;
	tcsetattr(STDIN_FILENO, TCSANOW, &raw);
	return true;
}

void terminal_restore(void)
{
	if (atomic_exchange(&changed, false))
		tcsetattr(STDIN_FILENO, TCSANOW, &original);
}

void terminal_restore_and_die(int signal_number)
{
	sigset_t only;

	terminal_restore();
	signal(signal_number, SIG_DFL);
	sigemptyset(&only);
	sigaddset(&only, signal_number);
	pthread_sigmask(SIG_UNBLOCK, &only, NULL);
	raise(signal_number);
}
