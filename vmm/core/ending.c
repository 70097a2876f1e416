/* Reports a VM's failures, and says why its machine has ended. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "vmm/core/vm.h"
#include "vmm/devices/device.h"
#include "vmm/devices/virtio/bus.h"
#include "vmm/host/report.h"
#include "vmm/host/terminal.h"

/* Enough for a panic's first line to be there above its trace. */
#define CONSOLE_LINES 60

#define STATUS_SIGNALLED 128

/* How long a stalled reader of the guest's output may keep us at the end, and if told to quit. */
#define END_FLUSH_MS  60000
#define QUIT_FLUSH_MS 500

void vm_fail(struct vm *vm, const struct error *err)
{
	bool loss = err->code == ENOTRECOVERABLE;

	if (!loss || !vm->outcome.loss_reported)
		report_error(err);
	vm->outcome.loss_reported |= loss;
	vm->outcome.failed = true;
}

/* The threads that wait for the page cannot be woken or joined. Only the process can end. */
void vm_abandon(struct vm *vm, const struct error *err)
{
	terminal_restore();
	if (vm->ops->abandoned)
		vm->ops->abandoned(vm);
	report("stopping the guest, because its memory cannot be loaded: %s", err->message);
	_exit(EXIT_FAILURE);
}

/* The cause is most likely on the console, which the user may not be looking at. */
static void point_to_console(struct vm *vm)
{
	char text[CONSOLE_TAIL_BYTES + 1];

	console_last_lines(&vm->console, CONSOLE_LINES, text);
	if (!*text || !vm->hides_console)
		return;
	report("the last lines of the guest's console:");
	fprintf(stderr, "%s%s", text, text[strlen(text) - 1] == '\n' ? "" : "\n");
}

/* Returns false if the VM has done what it was asked to. */
static bool find_failure(const struct vm *vm, struct error *err)
{
	static const char *const verbs[] = { [ENDING_POWER_OFF] = "powered off",
					     [ENDING_REBOOT] = "rebooted",
					     [ENDING_QUIT] = "was stopped",
					     [ENDING_MIGRATED] = "was migrated" };
	const char *text = vm->config.awaited;
	const char *unsaved = vm->config.saves_at_goal ? ", so no snapshot was written" : "";
	const struct machine *machine = vm->machine;
	bool cut_short = !vm->outcome.met_goal && !vm->outcome.signal_number;

	if (machine->ending == ENDING_FAILURE && machine->failure.code == ETIMEDOUT &&
	    *vm->waker.task.log.step)
		error_set(
			err, ETIME,
			"%s has not finished in %u seconds, so the guest was given no input; if it needs longer, raise --wake-limit",
			vm->waker.task.log.step, vm->config.agent.wake_limit_s);
	else if (machine->ending == ENDING_FAILURE)
		*err = machine->failure;
	else if (vm->config.agent.job && vm->outcome.met_goal && vm->waker.task.status < 0)
		*err = vm->waker.task.error;
	else if (vm->config.agent.job && cut_short)
		error_set(err, EIO, "the guest %s before %s%s", verbs[machine->ending],
			  vm->config.agent.job->awaited, unsaved);
	else if (text && cut_short)
		error_set(err, EIO, "the guest %s before it printed '%s'%s", verbs[machine->ending],
			  text, unsaved);
	else
		return false;
	return true;
}

/* As a shell would give it. */
static int program_status(const struct vm *vm)
{
	int status = vm->machine->devices->end_status;

	return WIFSIGNALED(status) ? STATUS_SIGNALLED + WTERMSIG(status) : WEXITSTATUS(status);
}

/* The agent has said it on the console too, so a plain exit is not repeated beside that. */
static void explain_program(const struct vm *vm)
{
	int status = vm->machine->devices->end_status;

	if (WIFSIGNALED(status))
		report("the guest's program was killed by signal %d (%s)%s", WTERMSIG(status),
		       strsignal(WTERMSIG(status)),
		       WTERMSIG(status) == SIGKILL ?
			       "; it may have run out of memory, or of its time to stop" :
			       "");
	else if (status && vm->hides_console)
		report("the guest's program exited with status %d", WEXITSTATUS(status));
}

/* Reports why it has ended, unless that is what was asked for. */
static void explain(struct vm *vm)
{
	struct error err, hardware;

	explain_program(vm);
	if (!find_failure(vm, &err)) {
		if (vm->machine->ending == ENDING_REBOOT)
			report("the guest rebooted, which ends the VM");
		return;
	}
	/* The diagnosis was given as the guest started. */
	if ((err.code == ECONNREFUSED || err.code == ETIMEDOUT) && kvm_check_hardware(&hardware))
		error_set(&err, ENOTSUP, "the guest did not come up, most likely for that reason");
	vm_fail(vm, &err);
	if (err.code == ENOEXEC || err.code == ETIME)
		agent_task_show_output(&vm->waker.task);
	else
		point_to_console(vm);
}

static void flush(struct vm *vm)
{
	struct machine *machine = vm->machine;
	bool told_to_quit = machine->ending == ENDING_QUIT && !vm->outcome.met_goal;
	int limit_ms = told_to_quit ? QUIT_FLUSH_MS : END_FLUSH_MS;
	struct error err;

	if (console_finish(&vm->console, limit_ms, &err) && machine->ending != ENDING_FAILURE)
		vm_fail(vm, &err);
	if (virtio_bus_finish(machine, limit_ms, &err) && (!told_to_quit || err.code != ETIMEDOUT))
		vm_fail(vm, &err);
}

int vm_conclude(struct vm *vm)
{
	flush(vm);
	explain(vm);
	if (vm->ops->ended)
		vm->ops->ended(vm);
	vm->outcome.is_final = true;
	if (vm->outcome.failed)
		return EXIT_FAILURE;
	return vm->config.agent.job ? vm->waker.task.status : program_status(vm);
}
