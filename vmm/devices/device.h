/* The devices that are emulated here and not in KVM. */
#pragma once

#include "vmm/kvm.h"
#include "vmm/state.h"
#include "vmm/x86/aml.h"

struct machine;

/* Any of the functions may be missing. */
struct device {
	uint16_t port, port_count;
	/* Called on vCPU threads, a byte at a time. */
	uint8_t (*read)(struct machine *machine, unsigned int offset);
	void (*write)(struct machine *machine, unsigned int offset, uint8_t value);
	/* Adds to the DSDT. */
	void (*describe)(struct aml *aml);
	/* Called with the vCPUs parked. */
	int (*save)(struct machine *machine, struct buffer *state, struct error *err);
	int (*load)(struct machine *machine, struct saved_state *saved, struct error *err);
};

extern const struct device serial_device, power_device, keyboard_reset_device;

/* Carries out a KVM_EXIT_IO. */
void devices_port_io(struct machine *machine, struct kvm_run *run);

void devices_describe(struct aml *aml);
int devices_save(struct machine *machine, struct buffer *state, struct error *err);
int devices_load(struct machine *machine, struct saved_state *saved, struct error *err);
