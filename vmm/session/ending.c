/* Reports a session's failures, and says why its machine has ended. */
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>

#include "vmm/devices/device.h"
#include "vmm/session/session.h"

/* Enough for a panic's first line to be there above its trace. */
#define CONSOLE_LINES 60

#define STATUS_SIGNALLED 128

void session_fail(struct session *session, const struct error *err)
{
	bool loss = err->code == ENOTRECOVERABLE;

	if (!loss || !session->loss_reported)
		report_error(err);
	session->loss_reported |= loss;
	session->failed = true;
}

/* The cause is most likely on the console, which the user may not be looking at. */
static void point_to_console(struct session *session)
{
	char text[CONSOLE_TAIL_BYTES + 1];

	console_last_lines(&session->console, CONSOLE_LINES, text);
	if (!*text || !session_hides_console(session))
		return;
	report("the last lines of the guest's console:");
	fprintf(stderr, "%s%s", text, text[strlen(text) - 1] == '\n' ? "" : "\n");
}

/* Returns false if the session has done what it was asked to. */
static bool find_failure(const struct session *session, struct error *err)
{
	static const char *const verbs[] = { [ENDING_POWER_OFF] = "powered off",
					     [ENDING_REBOOT] = "rebooted",
					     [ENDING_QUIT] = "was stopped",
					     [ENDING_MIGRATED] = "was migrated" };
	const char *text = session->options.snapshot_on ?: session->options.exit_on;
	const char *unsaved = session->snapshot ? ", so no snapshot was written" : "";
	const struct machine *machine = session->machine;
	bool cut_short = !session->arrived && !session->signal_number;

	if (machine->ending == ENDING_FAILURE && machine->failure.code == ETIMEDOUT &&
	    *session->agent_task.log.step)
		error_set(
			err, ETIME,
			"%s has not finished in %u seconds, so the guest was given no input; if it needs longer, raise --wake-limit",
			session->agent_task.log.step, session->options.wake_limit_s);
	else if (machine->ending == ENDING_FAILURE)
		*err = machine->failure;
	else if (session->options.job && session->arrived && session->agent_task.status < 0)
		*err = session->agent_task.error;
	else if (session->options.job && cut_short)
		error_set(err, EIO, "the guest %s before %s%s", verbs[machine->ending],
			  session->options.job->awaited, unsaved);
	else if (text && cut_short)
		error_set(err, EIO, "the guest %s before it printed '%s'%s", verbs[machine->ending],
			  text, unsaved);
	else
		return false;
	return true;
}

int session_program_status(const struct session *session)
{
	int status = session->machine->devices->end_status;

	return WIFSIGNALED(status) ? STATUS_SIGNALLED + WTERMSIG(status) : WEXITSTATUS(status);
}

/* The agent has said it on the console too, so a plain exit is not repeated beside that. */
static void explain_program(const struct session *session)
{
	int status = session->machine->devices->end_status;

	if (WIFSIGNALED(status))
		report("the guest's program was killed by signal %d (%s)%s", WTERMSIG(status),
		       strsignal(WTERMSIG(status)),
		       WTERMSIG(status) == SIGKILL ?
			       "; it may have run out of memory, or of its time to stop" :
			       "");
	else if (status && session_hides_console(session))
		report("the guest's program exited with status %d", WEXITSTATUS(status));
}

void session_explain_ending(struct session *session)
{
	struct error err, hardware;

	explain_program(session);
	if (!find_failure(session, &err)) {
		if (session->machine->ending == ENDING_REBOOT)
			report("the guest rebooted, which ends the VM");
		return;
	}
	/* The diagnosis was given as the guest started. */
	if ((err.code == ECONNREFUSED || err.code == ETIMEDOUT) && kvm_check_hardware(&hardware))
		error_set(&err, ENOTSUP, "the guest did not come up, most likely for that reason");
	session_fail(session, &err);
	if (err.code == ENOEXEC || err.code == ETIME)
		agent_task_show_output(&session->agent_task);
	else
		point_to_console(session);
}
