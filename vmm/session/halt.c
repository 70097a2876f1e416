#include "vmm/session/halt.h"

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

	machine_hold(machine, HOLD_CHECK);
	machine_wait_parked(machine);
	for (unsigned int i = 0; halted && i < machine->model.vcpu_count; i++)
		halted = sleeps_for_good(&machine->vcpus[i]);
	machine_release(machine, HOLD_CHECK);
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

	if (halt->machine->holds)
		look_again(halt, NS_PER_S);
	else if (has_halted(halt->machine))
		machine_halt(halt->machine, ENDING_POWER_OFF);
	else
		look_again(halt, 2 * halt->delay_ns);
}

void halt_watch_start(struct halt_watch *halt, struct machine *machine, struct loop *loop)
{
	*halt = (struct halt_watch){ .timer.ready = on_timer, .machine = machine };
	loop_add(loop, &halt->timer);
}

void halt_watch_update(struct halt_watch *halt)
{
	if (atomic_exchange(&halt->machine->console->says_halted, false))
		look_again(halt, FIRST_DELAY_NS);
}

void halt_watch_forget(struct halt_watch *halt)
{
	if (halt->machine)
		halt->machine->console->says_halted = false;
	halt->timer.due_ns = 0;
}
