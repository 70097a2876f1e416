/* Reports a session's failures, and says why its machine has ended. */
#include <stdio.h>

#include "vmm/session/session.h"

/* Enough for a panic's first line to be there above its trace. */
#define CONSOLE_LINES 60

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

	if (machine->ending == ENDING_FAILURE)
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

void session_explain_ending(struct session *session)
{
	struct error err, hardware;

	if (!find_failure(session, &err)) {
		if (session->machine->ending == ENDING_REBOOT)
			report("the guest rebooted, which ends the VM");
		return;
	}
	/* The diagnosis was given as the guest started. */
	if ((err.code == ECONNREFUSED || err.code == ETIMEDOUT) && kvm_check_hardware(&hardware))
		error_set(&err, ENOTSUP, "the guest did not come up, most likely for that reason");
	session_fail(session, &err);
	point_to_console(session);
}
