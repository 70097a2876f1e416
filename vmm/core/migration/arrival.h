/* Sets a VM up from another thaw that is sending its guest. */
#pragma once

#include "restore/migration/receiver.h"
#include "vmm/core/migration/endpoint.h"
#include "vmm/core/vm.h"

/* The caller sets the first two. It is the VM's operation until all of the memory has come. */
struct arrival {
	struct endpoint endpoint;
	unsigned int outage_limit_s;

	struct operation operation;
	struct vm *vm;
	struct listener listener;
	struct receiver *receiver;
};

/* Waits for a guest, in place of vm_restore(). Call arrival_close() even if this fails. */
int arrival_receive(struct arrival *arrival, struct vm *vm, struct error *err);

/* Before vm_close(). `failure` is for the source, and is NULL if the guest has run. */
void arrival_close(struct arrival *arrival, const struct error *failure);
