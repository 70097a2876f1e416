/* A guest as a service: its published ports, and the moment at which --detach returns. */
#pragma once

#include "vmm/core/vm.h"
#include "vmm/host/ports.h"

/* It is the main thread's, and starts as all zeros. */
struct service {
	struct vm *vm;
	struct ports ports;
	int detach_fd; /* -1 unless someone is waiting to hear that the guest is ready */
};

/* Takes over detach_fd, even on failure. */
int service_open(struct service *service, struct vm *vm, const struct port_list *publish,
		 int detach_fd, struct error *err);
void service_close(struct service *service);

/* Call whenever the machine has notified. */
void service_update(struct service *service);
