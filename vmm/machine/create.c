/* Creates a machine and its vCPUs, and destroys them. */
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "vmm/host/socket.h"
#include "vmm/machine/vcpu.h"
#include "vmm/machine/x86/platform.h"

static int build(struct machine *machine, const struct cpuid *cpuid, struct error *err)
{
	machine->event_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
	if (machine->event_fd < 0)
		return fail_errno(err, "cannot create an eventfd");
	machine->kvm_fd = kvm_open(err);
	if (machine->kvm_fd < 0)
		return -1;
	machine->vm_fd = kvm_call(machine->kvm_fd, KVM_CREATE_VM, 0, err);
	if (machine->vm_fd < 0 || platform_create(machine, cpuid, err))
		return -1;
	for (; machine->created_vcpus < machine->model.vcpu_count; machine->created_vcpus++) {
		if (vcpu_create(machine, machine->created_vcpus, err))
			return -1;
	}
	return 0;
}

struct machine *machine_create(struct ram *ram, struct console *console,
			       const struct machine_model *model, const struct cpuid *cpuid,
			       struct error *err)
{
	struct machine *machine = allocate(sizeof(*machine), err);

	if (!machine)
		return NULL;
	machine->ram = ram;
	machine->console = console;
	machine->model = *model;
	machine->kvm_fd = machine->vm_fd = -1;
	machine->holds = HOLD_PHASE;
	pthread_mutex_init(&machine->lock, NULL);
	pthread_cond_init(&machine->released, NULL);
	pthread_cond_init(&machine->parked, NULL);
	vcpu_handle_signals();
	if (build(machine, cpuid, err)) {
		machine_destroy(machine);
		return NULL;
	}
	return machine;
}

void machine_destroy(struct machine *machine)
{
	if (!machine)
		return;
	machine_end(machine, ENDING_QUIT, NULL);
	machine_wait_parked(machine);
	if (machine->device_ops)
		machine->device_ops->close(machine);
	for (unsigned int i = 0; i < machine->created_vcpus; i++)
		vcpu_destroy(&machine->vcpus[i]);
	/* To destroy a VM, KVM waits out grace periods that can outlast a whole request. */
	if (machine->vm_fd >= 0)
		close_in_background(machine->vm_fd);
	close_if_open(machine->kvm_fd);
	close_if_open(machine->event_fd);
	free(machine);
}
