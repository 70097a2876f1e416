/* Access to KVM. */
#pragma once

#include <sys/ioctl.h>

#include "snapshot-format/base/util.h"
#include "vmm/host/kvm-compat.h"

/* Opens /dev/kvm, and checks that it has all that we need. */
int kvm_open(struct error *err);

/* Some clouds offer a KVM that does without, such as PVM. It makes VMs, and stock kernels crash. */
int kvm_check_hardware(struct error *err);

/* KVM then copies a guest's page tables, and does not see it when the host writes to them. */
bool kvm_has_shadow_paging(void);

/* An ioctl whose failure is described by its name. */
#define kvm_call(fd, command, argument, err) \
	kvm_call_named(fd, command, #command, (uintptr_t)(argument), err)
int kvm_call_named(int fd, unsigned long command, const char *name, uintptr_t argument,
		   struct error *err);

/* Zero if the capability is missing. */
int kvm_capability(int fd, int capability);
