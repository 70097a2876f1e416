#include "vmm/core/standby.h"

#include "vmm/machine/prefault.h"

/* For how long a guest that has just become ready may still be busy with its waking. */
#define SETTLE_NS (100 * NS_PER_MS)

/* What a guest touches as it wakes is not a request's doing, and to count is off its path too. */
static void count_faults(struct standby *standby)
{
	struct paging paging;
	struct error err;

	if (paging_read(standby->vm->machine, &paging, &err))
		machine_end(standby->vm->machine, ENDING_FAILURE, &err);
	standby->earlier_faults = paging.faults;
}

static void on_settled(struct watch *watch)
{
	struct standby *standby = container_of(watch, struct standby, timer);
	const struct agent_task *task = &standby->vm->waker.task;

	if (standby->phase != STANDBY_SETTLING)
		return;
	if (!vm_is_ready(standby->vm)) {
		standby->phase = STANDBY_WAKING;
		return;
	}
	standby->phase = STANDBY_SETTLED;
	/* A request's own connection tells such an agent of the wait, so no other comes before it.
	 */
	standby->vm->machine->clocks.keeper_looks = task->reached && task->agent.reads_host_clock &&
						    task->agent.features & AGENT_HAS_HOOKS;
	vm_pause(standby->vm);
	count_faults(standby);
	if (standby->ops->settled)
		standby->ops->settled(standby);
}

int standby_start(struct standby *standby, const struct standby_ops *ops, struct vm *vm,
		  struct error *err)
{
	*standby = (struct standby){ ops, vm, .timer.ready = on_settled };
	loop_add(&vm->loop, &standby->timer);
	if (vm->config.rewinds && vm_prepare_rewind(vm, err))
		return -1;
	prefault_host(&vm->ram);
	return 0;
}

void standby_update(struct standby *standby)
{
	if (standby->phase != STANDBY_WAKING || !vm_is_ready(standby->vm))
		return;
	standby->phase = STANDBY_SETTLING;
	standby->timer.due_ns = monotonic_ns() + SETTLE_NS;
	count_faults(standby);
	if (standby->ops->awake)
		standby->ops->awake(standby);
}

int standby_take(struct standby *standby, struct error *err)
{
	standby->phase = STANDBY_TAKEN;
	standby->timer.due_ns = 0;
	return vm_resume(standby->vm, err);
}

int standby_finish(struct standby *standby, struct paging *request, struct error *err)
{
	vm_pause(standby->vm);
	if (paging_read(standby->vm->machine, request, err))
		return -1;
	request->faults -= standby->earlier_faults;
	return 0;
}

int standby_rewind(struct standby *standby, struct rewind_result *result, struct error *err)
{
	standby->phase = STANDBY_WAKING;
	standby->timer.due_ns = 0;
	return vm_rewind(standby->vm, result, err);
}
