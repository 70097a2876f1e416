#include "vmm/core/halt.h"

#include <asm/processor-flags.h>

#define FIRST_DELAY_NS (10 * NS_PER_MS)
#define LAST_DELAY_NS  (60 * NS_PER_S)

static bool sleeps_for_good(const struct vcpu *vcpu)
{
	struct kvm_mp_state state;
	struct kvm_regs regs;
	struct error ignored;

	return !kvm_call(vcpu->fd, KVM_GET_MP_STATE, &state, &ignored) &&
	       !kvm_call(vcpu->fd, KVM_GET_REGS, &regs, &ignored) &&
	       state.mp_state != KVM_MP_STATE_RUNNABLE && !(regs.rflags & X86_EFLAGS_IF);
}

static bool has_halted(struct machine *machine)
{
	bool halted = true;

	machine_hold(machine, HOLD_MOMENT);
	machine_wait_parked(machine);
	for (unsigned int i = 0; halted && i < machine->model.vcpu_count; i++)
		halted = sleeps_for_good(&machine->vcpus[i]);
	machine_release(machine, HOLD_MOMENT);
	return halted;
}

static void look_again(struct halt_watch *halt, uint64_t delay_ns)
{
	halt->delay_ns = delay_ns;
	halt->timer.due_ns = delay_ns <= LAST_DELAY_NS ? monotonic_ns() + delay_ns : 0;
}

static void on_timer(struct watch *watch)
{
	struct halt_watch *halt = container_of(watch, struct halt_watch, timer);

	if (halt->part.machine->holds)
		look_again(halt, NS_PER_S);
	else if (has_halted(halt->part.machine))
		machine_halt(halt->part.machine, ENDING_POWER_OFF);
	else
		look_again(halt, 2 * halt->delay_ns);
}

static struct halt_watch *to_halt(struct part *part)
{
	return container_of(part, struct halt_watch, part);
}

static void start(struct part *part, struct loop *loop)
{
	to_halt(part)->timer.ready = on_timer;
	loop_add(loop, &to_halt(part)->timer);
}

static void update(struct part *part)
{
	if (atomic_exchange(&part->machine->console->says_halted, false))
		look_again(to_halt(part), FIRST_DELAY_NS);
}

static void reset(struct part *part)
{
	part->machine->console->says_halted = false;
	to_halt(part)->timer.due_ns = 0;
}

const struct part_ops halt_watch_ops = { start, update, reset };
