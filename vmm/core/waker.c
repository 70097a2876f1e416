#include "vmm/core/waker.h"

#include "vmm/devices/device.h"
#include "vmm/devices/vmgenid.h"
#include "vmm/host/report.h"

/* Until the guest has refused a connection to its agent's port, it may have an agent. */
static void on_limit(struct watch *watch)
{
	struct waker *waker = container_of(watch, struct waker, limit);
	unsigned int limit_s = waker->config->wake_limit_s;
	struct machine *machine = waker->part.machine;
	struct error err;

	if (!(machine->waking & WAKING_ALL) || machine->holds)
		return;
	if (!(machine->waking & WAKING_AGENT)) {
		report("the guest has no agent, and has not read its new generation ID in %u seconds; sending input anyway, and random numbers may repeat across clones",
		       limit_s);
		machine_woke(machine, WAKING_ALL);
	} else if (!waker->config->irreplaceable) {
		error_set(
			&err, ETIMEDOUT,
			"the guest has not reseeded and set its clock in %u seconds, so it was given no input; if the host is busy, raise --wake-limit",
			limit_s);
		machine_end(machine, ENDING_FAILURE, &err);
	} else if (machine->devices->vmgenid->watched && !(machine->waking & WAKING_RESEED)) {
		report("the guest has reseeded, but its agent has not answered in %u seconds; sending input anyway, and its clock may be wrong",
		       limit_s);
		machine_woke(machine, WAKING_ALL);
	} else {
		report("the guest has not reseeded in %u seconds; it gets no input until it has",
		       limit_s);
	}
}

int waker_begin(struct waker *waker, struct error *err)
{
	waker->has_begun = true;
	return agent_task_start(&waker->task, waker->part.machine, waker->config, err);
}

bool waker_is_done(const struct waker *waker)
{
	return waker->has_begun && !waker->part.machine->waking &&
	       (!waker->task.is_needed || waker->task.reached);
}

static struct waker *to_waker(struct part *part)
{
	return container_of(part, struct waker, part);
}

static void start(struct part *part, struct loop *loop)
{
	to_waker(part)->limit.ready = on_limit;
	loop_add(loop, &to_waker(part)->limit);
}

static void update(struct part *part)
{
	struct waker *waker = to_waker(part);
	struct machine *machine = part->machine;

	/* The limit starts afresh each time that the guest is let run. */
	if (!(machine->waking & WAKING_ALL) || machine->holds || !waker->has_begun)
		waker->limit.due_ns = 0;
	else if (!waker->limit.due_ns)
		waker->limit.due_ns = monotonic_ns() + waker->config->wake_limit_s * NS_PER_S;
	/* A job's failure is told as the job ends. */
	if (!waker->task.job && agent_task_has_failed_guest(&waker->task) && !machine->ending)
		machine_end(machine, ENDING_FAILURE, &waker->task.error);
}

static void reset(struct part *part)
{
	agent_task_stop(&to_waker(part)->task);
	to_waker(part)->limit.due_ns = 0;
}

const struct part_ops waker_ops = { start, update, reset };
