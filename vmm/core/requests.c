/* What a front end may ask of a VM and when, with the requests that are done at once. */
#include "vmm/agent/protocol.h"
#include "vmm/core/vm.h"

#define IN(phase) (1U << MACHINE_##phase)

static const struct rule {
	unsigned int refused; /* in these phases */
	bool needs_slot;
	const char *done;
} rules[] = {
	[VM_RESUME] = { IN(MOVED), false, "resumed" },
	[VM_SAVE] = { IN(MOVED) | IN(ENDED), true, "saved" },
	[VM_MIGRATE] = { IN(MOVED) | IN(ENDED), true, "migrated" },
	[VM_REWIND] = { IN(AT_GOAL) | IN(HALTED) | IN(MOVED) | IN(ENDED), true, "rewound" },
	[VM_REBOOT] = { IN(AT_GOAL) | IN(MOVED) | IN(ENDED), true, "rebooted" },
	[VM_FORK] = { IN(AT_GOAL) | IN(HALTED) | IN(MOVED) | IN(ENDED), true, "forked" },
};

int vm_check(const struct vm *vm, enum vm_request request, struct error *err)
{
	const struct operation *operation = vm->slot.current;
	enum machine_phase phase = vm->machine->phase;
	const struct rule *rule = &rules[request];

	if (rule->needs_slot && operation)
		return fail(err, EBUSY, "%s", operation->type->refusal);
	if (!(rule->refused & 1U << phase))
		return 0;
	if (phase == MACHINE_MOVED)
		return fail(err, EBUSY,
			    "the guest has moved to another host, and must not run here too");
	return fail(err, ESRCH, "the guest is ending, so it cannot be %s", rule->done);
}

void vm_pause(struct vm *vm)
{
	machine_hold(vm->machine, HOLD_PAUSE);
}

int vm_resume(struct vm *vm, struct error *err)
{
	if (vm_check(vm, VM_RESUME, err))
		return -1;
	machine_release(vm->machine, HOLD_PAUSE);
	return 0;
}

void vm_quit(struct vm *vm)
{
	machine_end(vm->machine, ENDING_QUIT, NULL);
}

void vm_pass_goal(struct vm *vm)
{
	machine_move(vm->machine, MACHINE_LIVE);
}

void vm_renew_goal(struct vm *vm)
{
	vm->outcome.met_goal = false;
	console_watch(&vm->console, vm->config.awaited);
}

bool vm_is_ready(const struct vm *vm)
{
	return waker_is_done(&vm->waker) && !vm->machine->ending;
}

/* The agent of a guest that is booting is up before its server is. */
static uint16_t patience_s(const struct vm *vm)
{
	uint64_t age_s = (monotonic_ns() - vm->timeline.start_ns) / NS_PER_S;

	if (vm->machine->restored || age_s >= vm->config.agent.wait_s)
		return 0;
	return MIN(vm->config.agent.wait_s - age_s, UINT16_MAX);
}

int vm_connect(struct vm *vm, int fd, uint16_t guest_port, enum vsock_client kind,
	       struct error *err)
{
	struct agent_tunnel tunnel = { guest_port, patience_s(vm) };

	return vsock_carry(vm->machine, fd, kind, AGENT_TUNNEL_PORT, &tunnel, sizeof(tunnel), err);
}

bool vm_has_secrets(const struct vm *vm)
{
	const struct clone_settings *settings = vm->config.agent.settings;

	return vm->config.inherits_secrets || (settings && settings->secret_count);
}
