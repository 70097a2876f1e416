#include "vmm/session/service.h"

#include "vmm/devices/virtio/vsock.h"
#include "vmm/host/detach.h"

/* The rest are left for commands. Further connections wait in the kernel. */
#define MAX_CONNECTIONS (VSOCK_MAX_CONNECTIONS - 32)

static void on_accepted(struct ports *ports, int fd, const struct port_spec *spec)
{
	struct service *service = container_of(ports, struct service, ports);
	struct error ignored; /* the client sees a reset */

	vm_connect(service->vm, fd, spec->guest_port, VSOCK_PLAIN, &ignored);
	service_update(service);
}

int service_open(struct service *service, struct vm *vm, const struct port_list *publish,
		 int detach_fd, struct error *err)
{
	service->vm = vm;
	service->ports.accepted = on_accepted;
	service->detach_fd = detach_fd;
	return ports_open(&service->ports, publish, &vm->loop, err);
}

void service_close(struct service *service)
{
	if (!service->vm)
		return;
	ports_close(&service->ports);
	close_if_open(service->detach_fd);
}

void service_update(struct service *service)
{
	struct vm *vm = service->vm;
	bool ready = vm_is_ready(vm);

	if (service->ports.count)
		ports_set_accepting(&service->ports,
				    ready && vsock_count_clients(vm->machine) < MAX_CONNECTIONS);
	if (ready && service->detach_fd >= 0) {
		if (!detach_finish(service->detach_fd, vm->console.fd))
			vm_quit(vm);
		service->detach_fd = -1;
	}
}
