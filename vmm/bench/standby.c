#include "vmm/bench/standby.h"

#include <stdio.h>
#include <time.h>
#include <unistd.h>

#include "restore/tracking/pagemap.h"
#include "vmm/machine/prefault.h"

static void start_clock(struct standby *standby)
{
	standby->session->timeline = (struct timeline){ .start_ns = monotonic_ns() };
}

int standby_rewind_replay(struct standby *standby, struct error *err)
{
	struct ram *ram = &standby->session->ram;
	uint64_t start_ns = monotonic_ns();
	struct rewind_totals totals;

	if (pagemap_find_written(&ram->memory, &ram->written, err) ||
	    rewinder_run(ram->rewinder, &ram->written, NULL, &totals, err))
		return -1;
	standby->rewind_ns = monotonic_ns() - start_ns;
	return 0;
}

/* The request before the one to time is that which the hot set was recorded from. */
static int warm_up_replay(struct standby *standby, struct error *err)
{
	struct ram *ram = &standby->session->ram;

	if (ram_prepare_rewind(ram, DEFAULT_KEEP_BYTES, err))
		return -1;
	for (size_t i = 0; i < ram->hot.batch_count; i++) {
		const struct hot_batch *batch = &ram->hot.batches[i];

		for_each_bit(bit, batch->written)
			ram->memory.host[batch->window * WINDOW_BYTES + bit * PAGE_BYTES]++;
	}
	return standby_rewind_replay(standby, err);
}

/* Returns when the request is due, which is 0 for now. */
static uint64_t announce(struct standby *standby)
{
	if (standby->assignment->ready)
		standby->assignment->ready();
	return standby->assignment->due_ns;
}

int standby_prepare_replay(struct standby *standby, struct error *err)
{
	uint64_t due_ns;

	prefault_host(&standby->session->ram);
	if (standby->method->rewinds && warm_up_replay(standby, err))
		return -1;
	due_ns = announce(standby);
	if (due_ns)
		clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME,
				&(struct timespec){ due_ns / NS_PER_S, due_ns % NS_PER_S }, NULL);
	start_clock(standby);
	return 0;
}

static void ask(struct standby *standby)
{
	struct session *session = standby->session;
	struct error err;

	standby->phase = STANDBY_ASKED;
	if (paging_read(session->machine, &standby->before, &err)) {
		machine_end(session->machine, ENDING_FAILURE, &err);
		return;
	}
	standby->asker.request = standby->is_warm ? standby->request : standby->warm_up;
	if (standby->asker.request->kind == REQUEST_TEXT) {
		start_clock(standby);
		dprintf(standby->request_fd, "%s\n", standby->asker.request->text);
		return;
	}
	standby->asker.timeline = &session->timeline;
	standby->task = (struct agent_task){ session->machine, .job = asker_job(&standby->asker),
					     .only_job = true };
	if (agent_task_start(&standby->task, &err))
		machine_end(session->machine, ENDING_FAILURE, &err);
}

static void on_timer(struct watch *watch)
{
	struct standby *standby = container_of(watch, struct standby, timer);

	if (standby->phase == STANDBY_SETTLING) {
		standby->phase = STANDBY_READY;
		watch->due_ns = announce(standby);
	}
	if (!watch->due_ns)
		ask(standby);
}

int standby_prepare_guest(struct standby *standby, struct error *err)
{
	const struct experiment *experiment = standby->experiment;
	size_t count = experiment->request_count, place = standby->assignment->sample.request;
	struct session *session = standby->session;
	int ends[2];

	if (pipe(ends))
		return fail_errno(err, "cannot make a pipe");
	session->input_fd = ends[0];
	session->ram.keeps_free_pages = true;
	standby->request_fd = ends[1];
	standby->request = &experiment->requests[place];
	standby->warm_up =
		experiment->warm_up ?: &experiment->requests[(place + count - 1) % count];
	standby->is_warm = !standby->method->rewinds || standby->warm_up == standby->request;
	standby->timer.ready = on_timer;
	loop_add(&session->loop, &standby->timer);
	prefault_host(&session->ram);
	return standby->method->rewinds ? session_prepare_rewind(session, err) : 0;
}

/* The answer has the guest held, as if it were about to end. Another hold stands in meanwhile. */
static int rewind_guest(struct standby *standby, struct error *err)
{
	struct machine *machine = standby->session->machine;
	struct rewind_result result;

	machine_hold(machine, HOLD_USER);
	machine_release(machine, HOLD_TEXT);
	if (session_rewind(standby->session, &result, err))
		return -1;
	standby->rewind_ns = result.duration_ns;
	if (standby->is_warm)
		machine_hold(machine, HOLD_TEXT);
	else
		console_watch(machine->console, standby->experiment->exit_on);
	machine_release(machine, HOLD_USER);
	return 0;
}

static int take_answer(struct standby *standby, struct error *err)
{
	const char *awaited = standby->experiment->exit_on;

	if (standby->phase != STANDBY_ASKED)
		return fail(
			err, EINVAL,
			"the guest printed '%s' before it was asked; wait for a text of its answer",
			awaited);
	if (standby->task.status) {
		*err = standby->task.error;
		return -1;
	}
	if (awaited && ask_check_text(standby->session, standby->asker.request->text, awaited, err))
		return -1;
	return standby->method->rewinds ? rewind_guest(standby, err) : 0;
}

void standby_update(struct standby *standby)
{
	struct machine *machine = standby->session->machine;
	struct error err;

	if (standby->phase == STANDBY_WAKING && service_is_ready(standby->session)) {
		standby->phase = STANDBY_SETTLING;
		standby->timer.due_ns = monotonic_ns() + SETTLE_NS;
	}
	if (standby->task.thread.started && standby->task.finished) {
		agent_task_stop(&standby->task);
		machine_hold(machine, HOLD_TEXT);
	}
	if (!(machine->holds & HOLD_TEXT) || standby->phase == STANDBY_DONE)
		return;
	if (take_answer(standby, &err))
		machine_end(machine, ENDING_FAILURE, &err);
	standby->phase = standby->is_warm || machine->ending ? STANDBY_DONE : STANDBY_WAKING;
	standby->is_warm = true;
	standby->end_ns = monotonic_ns();
}
