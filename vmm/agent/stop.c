/*
 * Ends a guest's processes. As in a container, the program alone gets its signal first, since it
 * may need the others to finish its work.
 */
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>
#include <sys/wait.h>
#include <time.h>

#include "vmm/agent/agent.h"
#include "vmm/agent/process.h"

#define DEFAULT_TIMEOUT_S 10

/* The least that the other processes get. */
#define GRACE_MS 3000

struct stop {
	pid_t program; /* -1 once it has ended */
	int status;
};

static long image_number(char kind, long otherwise)
{
	char **options = read_texts(HOME_FOLDER "/options"), **option = options;

	while (option && *option && **option != kind)
		option++;
	if (option && *option)
		otherwise = strtol(*option + 1, NULL, 10);
	free(options);
	return otherwise;
}

static long uptime_ms(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

/* An interactive shell ignores SIGTERM. It is known by its job control, for which it does these. */
static void hang_up_on_shell(pid_t pid, void *context)
{
	const unsigned long job_control = 1UL << (SIGTSTP - 1) | 1UL << (SIGTTOU - 1);
	static const char label[] = "\nSigIgn:";
	char status[4096], *field;

	read_about(pid, "status", status, sizeof(status));
	field = strstr(status, label);
	if (field && (strtoul(field + strlen(label), NULL, 16) & job_control) == job_control)
		kill(pid, SIGHUP);
}

/* Reaps until a deadline, or until the program has ended, or else all have. */
static void reap(struct stop *stop, bool all, long deadline_ms)
{
	while ((all || stop->program > 0) && uptime_ms() < deadline_ms) {
		int status;
		pid_t pid = waitpid(-1, &status, WNOHANG);

		if (pid < 0)
			return;
		if (pid == stop->program)
			*stop = (struct stop){ -1, status };
		if (!pid)
			poll(NULL, 0, 10);
	}
}

/* To die of a signal that asks for a stop is a clean end, also when a shell passes that on. */
static bool is_clean(int status, int stop_signal)
{
	int number =
		WIFSIGNALED(status) ? WTERMSIG(status) : WEXITSTATUS(status) - STATUS_SIGNALLED;

	return number == stop_signal || number == SIGTERM || number == SIGHUP;
}

int stop_processes(pid_t program)
{
	int stop_signal = (int)image_number(AGENT_OPTION_STOP_SIGNAL, SIGTERM);
	struct stop stop = { program, 0 };
	long deadline_ms = uptime_ms();

	if (program > 0) {
		deadline_ms += 1000 * image_number(AGENT_OPTION_STOP_TIMEOUT, DEFAULT_TIMEOUT_S);
		kill(program, stop_signal);
		hang_up_on_shell(program, NULL);
		reap(&stop, false, deadline_ms);
	}
	kill(-1, SIGTERM);
	for_each_program(hang_up_on_shell, NULL);
	reap(&stop, true, MAX(deadline_ms, uptime_ms() + GRACE_MS));
	kill(-1, SIGKILL);
	reap(&stop, true, uptime_ms() + GRACE_MS);
	return is_clean(stop.status, stop_signal) ? 0 : stop.status;
}
