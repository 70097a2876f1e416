/* Whether a machine runs, stands still or has ended, and how its devices get its attention. */
#include <sys/eventfd.h>
#include <time.h>

#include "vmm/machine/vcpu.h"
#include "vmm/machine/x86/clocks.h"

#define KICK_INTERVAL_NS (10 * NS_PER_MS)

#define TO(phase) (1U << MACHINE_##phase)

static const unsigned int moves[MACHINE_PHASES] = {
	[MACHINE_NEW] = TO(LIVE) | TO(ENDED),
	[MACHINE_LIVE] = TO(AT_GOAL) | TO(HALTED) | TO(MOVED) | TO(ENDED),
	[MACHINE_AT_GOAL] = TO(LIVE) | TO(MOVED) | TO(ENDED),
	[MACHINE_HALTED] = TO(LIVE) | TO(MOVED) | TO(ENDED),
	[MACHINE_MOVED] = TO(ENDED),
};

/* These are called with the lock. */
static void kick_vcpus(struct machine *machine)
{
	for (unsigned int i = 0; machine->runners && i < machine->created_vcpus; i++)
		vcpu_kick(&machine->vcpus[i]);
}

static void hold(struct machine *machine, enum hold reason)
{
	machine->holds |= reason;
	kick_vcpus(machine);
}

static void end(struct machine *machine, enum ending ending, const struct error *failure)
{
	if (machine->ending)
		return;
	if (failure)
		machine->failure = *failure;
	machine->ending = ending;
	machine->phase = MACHINE_ENDED;
	hold(machine, HOLD_PHASE);
}

static void release(struct machine *machine, enum hold reason)
{
	struct error err;

	if (!(machine->holds & ~reason) && clocks_resume(machine, &err))
		end(machine, ENDING_FAILURE, &err);
	else
		machine->holds &= ~reason;
}

static void unlock_and_tell(struct machine *machine)
{
	pthread_mutex_unlock(&machine->lock);
	pthread_cond_broadcast(&machine->released);
	machine_notify(machine);
}

void machine_notify(struct machine *machine)
{
	eventfd_write(machine->event_fd, 1);
}

void machine_move(struct machine *machine, enum machine_phase to)
{
	bool is_legal;

	assert(to != MACHINE_ENDED); /* that takes a reason */
	pthread_mutex_lock(&machine->lock);
	is_legal = moves[machine->phase] & 1U << to;
	if (is_legal)
		machine->phase = to;
	if (to == MACHINE_AT_GOAL)
		machine->has_met_goal = true;
	if (is_legal && to == MACHINE_LIVE) {
		machine->has_met_goal = false;
		machine->halt = ENDING_NONE;
		release(machine, HOLD_PHASE);
	} else if (is_legal) {
		hold(machine, HOLD_PHASE);
	}
	unlock_and_tell(machine);
}

void machine_hold(struct machine *machine, enum hold reason)
{
	pthread_mutex_lock(&machine->lock);
	hold(machine, reason);
	pthread_mutex_unlock(&machine->lock);
	machine_notify(machine);
}

void machine_release(struct machine *machine, enum hold reason)
{
	pthread_mutex_lock(&machine->lock);
	release(machine, reason);
	unlock_and_tell(machine);
}

void machine_wait_parked(struct machine *machine)
{
	pthread_mutex_lock(&machine->lock);
	while (machine->runners) {
		uint64_t deadline_ns = monotonic_ns() + KICK_INTERVAL_NS;
		struct timespec deadline = { deadline_ns / NS_PER_S, deadline_ns % NS_PER_S };

		/* One kick always ends KVM_RUN, but may come just before a write that blocks. */
		if (pthread_cond_clockwait(&machine->parked, &machine->lock, CLOCK_MONOTONIC,
					   &deadline))
			kick_vcpus(machine);
	}
	pthread_mutex_unlock(&machine->lock);
}

void machine_end(struct machine *machine, enum ending ending, const struct error *failure)
{
	pthread_mutex_lock(&machine->lock);
	end(machine, ending, failure);
	unlock_and_tell(machine);
}

void machine_halt(struct machine *machine, enum ending ending)
{
	if (!machine->lingers) {
		machine_end(machine, ending, NULL);
		return;
	}
	machine->halt = ending;
	machine_move(machine, MACHINE_HALTED);
}

bool machine_unpark(struct machine *machine)
{
	bool run;

	pthread_mutex_lock(&machine->lock);
	while (machine->holds && !machine->ending)
		pthread_cond_wait(&machine->released, &machine->lock);
	run = !machine->holds;
	machine->runners += run;
	pthread_mutex_unlock(&machine->lock);
	return run;
}

void machine_park(struct machine *machine)
{
	pthread_mutex_lock(&machine->lock);
	if (!--machine->runners) {
		if (machine->holds && !machine->ending)
			clocks_stop(machine);
		pthread_cond_broadcast(&machine->parked);
	}
	pthread_mutex_unlock(&machine->lock);
}

void machine_set_irq(struct machine *machine, unsigned int irq, bool level)
{
	struct kvm_irq_level line = { .irq = irq, .level = level };
	struct error err;

	if (kvm_call(machine->vm_fd, KVM_IRQ_LINE, &line, &err))
		machine_end(machine, ENDING_FAILURE, &err);
}

void machine_pulse_irq(struct machine *machine, unsigned int irq)
{
	machine_set_irq(machine, irq, true);
	machine_set_irq(machine, irq, false);
}

void machine_woke(struct machine *machine, enum waking done)
{
	unsigned int before = atomic_fetch_and(&machine->waking, ~done);

	if (before & done && !(before & ~done & ~WAKING_HOOKS)) {
		machine->device_ops->woke(machine);
		machine_notify(machine);
	}
}
