/* All that a machine knows of its devices. */
#pragma once

#include "snapshot-format/write/writer.h"
#include "vmm/machine/kvm.h"
#include "vmm/machine/records.h"
#include "vmm/machine/x86/aml.h"

struct device_options;
struct machine;

struct device_ops {
	/* Adds the devices that a new machine will have to its DSDT. */
	void (*describe)(struct aml *aml, const struct device_options *options);
	/* Returns what its kernel's command line is to say of them, which may be nothing. */
	const char *(*cmdline)(const struct device_options *options);
	/* Carry out a KVM_EXIT_IO and a KVM_EXIT_MMIO, on a vCPU's thread. */
	void (*port_io)(struct machine *machine, struct kvm_run *run);
	void (*mmio)(struct machine *machine, struct kvm_run *run);
	/*
	 * A restored guest has woken, or all but for its hooks, so input may reach it. Called on
	 * any thread.
	 */
	void (*woke)(struct machine *machine);
	/* These are called with the vCPUs parked. */
	int (*save)(struct machine *machine, enum save_kind kind, struct snapshot_spec *spec,
		    struct error *err);
	int (*load)(struct machine *machine, struct saved_state *saved, struct error *err);
	/* For a boot, or else to how they were opened, so that they can be loaded again. */
	int (*reset)(struct machine *machine, bool boots, struct error *err);
	void (*close)(struct machine *machine);
};
