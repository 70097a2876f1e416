/* Access to KVM. */
#pragma once

#include <linux/kvm.h>
#include <sys/ioctl.h>

#include "snapshot-format/base/util.h"

/* Opens /dev/kvm, and checks that it has all that we need. */
int kvm_open(struct error *err);

/* Some clouds offer a KVM that does without, such as PVM. It makes VMs, and stock kernels crash. */
int kvm_check_hardware(struct error *err);

/* An ioctl whose failure is described by its name. */
#define kvm_call(fd, command, argument, err) \
	kvm_call_named(fd, command, #command, (uintptr_t)(argument), err)
int kvm_call_named(int fd, unsigned long command, const char *name, uintptr_t argument,
		   struct error *err);

/* Zero if the capability is missing. */
int kvm_capability(int fd, int capability);

#ifndef KVM_PRE_FAULT_MEMORY /* 6.11 */
#define KVM_CAP_PRE_FAULT_MEMORY 236
#define KVM_PRE_FAULT_MEMORY	 _IOWR(KVMIO, 0xd5, struct kvm_pre_fault_memory)

struct kvm_pre_fault_memory {
	__u64 gpa;
	__u64 size;
	__u64 flags;
	__u64 padding[5];
};
#endif
