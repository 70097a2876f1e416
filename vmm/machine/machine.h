/* A virtual machine: KVM's part of it, its vCPUs and its devices. */
#pragma once

#include <stdatomic.h>

#include "vmm/host/console.h"
#include "vmm/machine/changes.h"
#include "vmm/machine/device-ops.h"
#include "vmm/machine/kvm.h"
#include "vmm/machine/ram.h"
#include "vmm/machine/vcpu.h"
#include "vmm/machine/x86/clocks.h"
#include "vmm/machine/x86/cpuid.h"
#include "vmm/machine/x86/layout.h"

/* What a guest must find unchanged after a restore. Stored as the "machine" record. */
struct machine_model {
	uint32_t vcpu_count;
	uint32_t tsc_khz; /* this and the rest: 0 to take the host's */
	uint64_t mcg_cap;
};
static_assert(sizeof(struct machine_model) == 16, "");

/* Reasons for the vCPUs and the devices to stand still. They run when there is none. */
enum hold {
	HOLD_START = 1 << 0,
	HOLD_USER = 1 << 1,
	HOLD_SAVE = 1 << 2,
	HOLD_TEXT = 1 << 3, /* the text that we were waiting for has come, or the command's end */
	HOLD_END = 1 << 4,
	HOLD_HALT = 1 << 5,	/* the guest has powered off or rebooted, and the machine lingers */
	HOLD_MIGRATED = 1 << 6, /* it has been handed to another host; never released */
	HOLD_CHECK = 1 << 7,	/* for a moment, to see whether the guest has halted */
	HOLD_REWIND = 1 << 8,
};

/* What a restored guest has yet to do. Until it has, nothing from outside reaches it. */
enum waking {
	WAKING_RESEED = 1 << 0,
	WAKING_CLOCK = 1 << 1,
	WAKING_HOOKS = 1 << 2,
	WAKING_AGENT = WAKING_CLOCK | WAKING_HOOKS,
	WAKING_ALL = WAKING_RESEED | WAKING_AGENT,

	WAKING_RESUME = 1 << 3, /* any guest whose clocks have stood still: to set its wall clock */
};

enum ending {
	ENDING_NONE,
	ENDING_POWER_OFF,
	ENDING_REBOOT,
	ENDING_QUIT,
	ENDING_MIGRATED,
	ENDING_FAILURE,
};

struct machine {
	/* Fixed once created. */
	struct ram *ram;
	struct console *console;
	struct machine_model model;
	struct cpuid cpuid;
	int kvm_fd, vm_fd;
	int event_fd; /* tells the main loop to look at the holds and the serial port again */
	struct vcpu vcpus[MAX_VCPUS];
	unsigned int created_vcpus;

	const struct device_ops *device_ops; /* NULL until it has devices */
	struct devices *devices;
	bool restored;
	bool lingers; /* it outlasts its guest, to be reset */

	atomic_uint waking;

	/* Written under the lock. The atomic ones may be read without it. */
	pthread_mutex_t lock;
	pthread_cond_t released, parked;
	atomic_uint holds;
	unsigned int runners; /* the threads of vCPUs and devices that are not parked */
	_Atomic enum ending ending;
	_Atomic enum ending halt; /* under HOLD_HALT */
	struct error failure;	  /* for ENDING_FAILURE */
	struct clocks clocks;

	_Atomic uint64_t first_run_ns; /* when a vCPU first entered KVM_RUN */
};

/* Creates a machine that is under HOLD_START. `cpuid` is NULL to offer what the host has. */
struct machine *machine_create(struct ram *ram, struct console *console,
			       const struct machine_model *model, const struct cpuid *cpuid,
			       struct error *err);
void machine_destroy(struct machine *machine);

/* The rest is in run-state.c. */

/* Tells the vCPUs to stop, and returns at once. Any thread may call this, a vCPU's too. */
void machine_hold(struct machine *machine, enum hold reason);
void machine_release(struct machine *machine, enum hold reason);

/* Under a hold: waits until vCPUs are between instructions, and devices between requests. */
void machine_wait_parked(struct machine *machine);

/* Stops the machine for good. The first ending counts. `failure` is for ENDING_FAILURE. */
void machine_end(struct machine *machine, enum ending ending, const struct error *failure);

/* The guest has powered off or rebooted. */
void machine_halt(struct machine *machine, enum ending ending);

void machine_notify(struct machine *machine);
void machine_set_irq(struct machine *machine, unsigned int irq, bool level);
void machine_pulse_irq(struct machine *machine, unsigned int irq);

/* The guest has done some of its waking, or is excused. Any thread may call this. */
void machine_woke(struct machine *machine, enum waking done);

/* For the runners: waits until there is no hold. Returns false if the machine has ended. */
bool machine_unpark(struct machine *machine);
void machine_park(struct machine *machine);
