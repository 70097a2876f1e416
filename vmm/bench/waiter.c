#include "vmm/bench/waiter.h"

#include <stdio.h>
#include <time.h>
#include <unistd.h>

#include "vmm/machine/prefault.h"

static void start_clock(struct waiter *waiter)
{
	waiter->vm->timeline = (struct timeline){ .start_ns = monotonic_ns() };
}

int waiter_rewind_replay(struct waiter *waiter, struct error *err)
{
	struct ram *ram = &waiter->vm->ram;
	uint64_t start_ns = monotonic_ns();
	struct rewind_totals totals;

	if (ram_rewind(ram, -1, &totals, err))
		return -1;
	waiter->rewind_ns = monotonic_ns() - start_ns;
	return 0;
}

/* The request before the one to time is that which the hot set was recorded from. */
static int warm_up_replay(struct waiter *waiter, struct error *err)
{
	struct ram *ram = &waiter->vm->ram;

	if (ram_prepare_rewind(ram, DEFAULT_KEEP_BYTES, err))
		return -1;
	for (size_t i = 0; i < ram->hot.batch_count; i++) {
		const struct hot_batch *batch = &ram->hot.batches[i];

		for_each_bit(bit, batch->written)
			ram->memory.host[batch->window * WINDOW_BYTES + bit * PAGE_BYTES]++;
	}
	return waiter_rewind_replay(waiter, err);
}

/* Returns when the request is due, which is 0 for now. */
static uint64_t announce(struct waiter *waiter)
{
	if (waiter->assignment->ready)
		waiter->assignment->ready();
	return waiter->assignment->due_ns;
}

int waiter_prepare_replay(struct waiter *waiter, struct error *err)
{
	uint64_t due_ns;

	prefault_host(&waiter->vm->ram);
	if (waiter->method->rewinds && warm_up_replay(waiter, err))
		return -1;
	due_ns = announce(waiter);
	if (due_ns)
		clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME,
				&(struct timespec){ due_ns / NS_PER_S, due_ns % NS_PER_S }, NULL);
	start_clock(waiter);
	return 0;
}

static int ask(struct waiter *waiter, struct error *err)
{
	const struct bench_request *request = waiter->is_warm ? waiter->request : waiter->warm_up;

	waiter->asker.request = request;
	start_clock(waiter);
	if (standby_take(&waiter->standby, err))
		return -1;
	if (request->kind != REQUEST_TEXT)
		return agent_task_do(&waiter->task, waiter->vm->machine, asker_job(&waiter->asker),
				     err);
	dprintf(waiter->request_fd, "%s\n", request->text);
	return 0;
}

static void on_due(struct watch *watch)
{
	struct waiter *waiter = container_of(watch, struct waiter, due_timer);
	struct error err;

	if (ask(waiter, &err))
		machine_end(waiter->vm->machine, ENDING_FAILURE, &err);
}

static void on_settled(struct standby *standby)
{
	struct waiter *waiter = container_of(standby, struct waiter, standby);

	machine_wait_parked(waiter->vm->machine);
	waiter->due_timer.due_ns = announce(waiter);
	if (!waiter->due_timer.due_ns)
		on_due(&waiter->due_timer);
}

int waiter_open_input(struct waiter *waiter, struct error *err)
{
	int ends[2];

	if (pipe(ends))
		return fail_errno(err, "cannot make a pipe");
	waiter->request_fd = ends[1];
	return ends[0];
}

int waiter_prepare_guest(struct waiter *waiter, struct error *err)
{
	static const struct standby_ops ops = { .settled = on_settled };
	const struct experiment *experiment = waiter->experiment;
	size_t count = experiment->request_count, place = waiter->assignment->sample.request;

	waiter->request = &experiment->requests[place];
	waiter->warm_up = experiment->warm_up ?: &experiment->requests[(place + count - 1) % count];
	waiter->is_warm = !waiter->method->rewinds || waiter->warm_up == waiter->request;
	waiter->asker.timeline = &waiter->vm->timeline;
	waiter->due_timer.ready = on_due;
	loop_add(&waiter->vm->loop, &waiter->due_timer);
	return standby_start(&waiter->standby, &ops, waiter->vm, err);
}

static int check_answer(struct waiter *waiter, struct error *err)
{
	const char *awaited = waiter->experiment->exit_on;

	if (waiter->standby.phase != STANDBY_TAKEN)
		return fail(
			err, EINVAL,
			"the guest printed '%s' before it was asked; wait for a text of its answer",
			awaited);
	if (waiter->task.status) {
		*err = waiter->task.error;
		return -1;
	}
	return awaited ? ask_check_text(waiter->vm, waiter->asker.request->text, awaited, err) : 0;
}

static int take_answer(struct waiter *waiter, struct error *err)
{
	struct rewind_result result = { 0 };
	struct vm *vm = waiter->vm;

	vm_pause(vm);
	if (check_answer(waiter, err))
		return -1;
	vm_pass_goal(vm);
	if (waiter->method->rewinds && standby_rewind(&waiter->standby, &result, err))
		return -1;
	if (!waiter->is_warm) {
		waiter->is_warm = true;
		vm_renew_goal(vm);
		return vm_resume(vm, err);
	}
	waiter->rewind_ns = result.duration_ns;
	waiter->end_ns = monotonic_ns();
	vm_quit(vm);
	return 0;
}

void waiter_take_answer(struct waiter *waiter)
{
	struct error err;

	if (take_answer(waiter, &err))
		machine_end(waiter->vm->machine, ENDING_FAILURE, &err);
}

void waiter_update(struct waiter *waiter)
{
	standby_update(&waiter->standby);
	if (waiter->task.thread.started && waiter->task.finished) {
		agent_task_stop(&waiter->task);
		waiter_take_answer(waiter);
	}
}
