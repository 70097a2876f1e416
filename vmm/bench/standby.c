#include "vmm/bench/standby.h"

#include <stdio.h>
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

int standby_prepare_replay(struct standby *standby, struct error *err)
{
	prefault_host(&standby->session->ram);
	if (standby->method->rewinds && warm_up_replay(standby, err))
		return -1;
	start_clock(standby);
	return 0;
}

static void ask(struct watch *watch)
{
	struct standby *standby = container_of(watch, struct standby, timer);
	const struct experiment *experiment = standby->experiment;
	const char *request = standby->is_warm ? experiment->request : experiment->warm_up;

	standby->phase = STANDBY_ASKED;
	start_clock(standby);
	dprintf(standby->request_fd, "%s\n", request);
}

int standby_prepare_guest(struct standby *standby, struct error *err)
{
	struct session *session = standby->session;
	int ends[2];

	if (pipe(ends))
		return fail_errno(err, "cannot make a pipe");
	session->input_fd = ends[0];
	session->ram.keeps_free_pages = true;
	standby->request_fd = ends[1];
	standby->is_warm = !standby->method->rewinds || !standby->experiment->warm_up;
	standby->timer.ready = ask;
	loop_add(&session->loop, &standby->timer);
	prefault_host(&session->ram);
	return standby->method->rewinds ? session_prepare_rewind(session, err) : 0;
}

/* The text has the guest held, as if it were about to end. Another hold stands in meanwhile. */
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

void standby_update(struct standby *standby)
{
	struct machine *machine = standby->session->machine;
	struct error err;

	if (standby->phase == STANDBY_WAKING && service_is_ready(standby->session)) {
		standby->phase = STANDBY_SETTLING;
		standby->timer.due_ns = monotonic_ns() + SETTLE_NS;
	}
	if (!(machine->holds & HOLD_TEXT) || standby->phase == STANDBY_DONE)
		return;
	if (standby->phase != STANDBY_ASKED) {
		error_set(
			&err, EINVAL,
			"the guest printed '%s' before it was asked; wait for a text of its answer",
			standby->experiment->exit_on);
		machine_end(machine, ENDING_FAILURE, &err);
	} else if (standby->method->rewinds && rewind_guest(standby, &err)) {
		machine_end(machine, ENDING_FAILURE, &err);
	}
	standby->phase = standby->is_warm || machine->ending ? STANDBY_DONE : STANDBY_WAKING;
	standby->is_warm = true;
	standby->end_ns = monotonic_ns();
}
