/* A virtual machine: KVM's part of it, its vCPUs and its devices. */
#pragma once

#include <stdatomic.h>

#include "vmm/host/console.h"
#include "vmm/machine/device-ops.h"
#include "vmm/machine/kvm.h"
#include "vmm/machine/ram.h"
#include "vmm/machine/x86/cpuid.h"
#include "vmm/machine/x86/layout.h"

/* What a guest must find unchanged after a restore. Stored as the "machine" record. */
struct machine_model {
	uint32_t vcpu_count;
	uint32_t tsc_khz; /* this and the rest: 0 to take the host's */
	uint64_t mcg_cap;
};
static_assert(sizeof(struct machine_model) == 16, "");

/* The life cycle. life-cycle.c has the moves between these, and docs/architecture.md a picture. */
enum machine_phase {
	MACHINE_NEW,
	MACHINE_LIVE,	 /* the only one in which the guest runs */
	MACHINE_AT_GOAL, /* the text that we were waiting for has come, or the command's end */
	MACHINE_HALTED,	 /* the guest has powered off or rebooted, and the machine lingers */
	MACHINE_MOVED,	 /* it has been handed to another host */
	MACHINE_ENDED,
	MACHINE_PHASES,
};

/* Who has the vCPUs and the devices stand still. They run when nobody does. */
enum hold {
	HOLD_PHASE = 1 << 0,	 /* any but MACHINE_LIVE; machine_move() sees to this */
	HOLD_PAUSE = 1 << 1,	 /* the front end, or its user */
	HOLD_OPERATION = 1 << 2, /* the one in progress; for good, once the guest has moved */
	HOLD_MOMENT = 1 << 3,	 /* the main thread, which lets go before it returns to its loop */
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

/* Its own thread has a vCPU while it runs. While it is parked, the holder of the machine does. */
struct vcpu {
	struct machine *machine;
	unsigned int index;
	int fd;
	int stats_fd; /* opened at the start, since to open it waits for the vCPU to stop */
	struct kvm_run *run;
	size_t run_bytes;
	struct thread thread;
	_Atomic pid_t thread_id; /* 0 until it has started */

	/* Shared with the thread's signal handlers. */
	atomic_bool in_guest;
	_Atomic uint64_t poisoned_addr; /* the host address that the guest failed to touch, or 0 */
};

/* See x86/clocks.h. */
struct clocks {
	atomic_bool has_keeper;	  /* the guest has shown an agent that we can reach */
	atomic_bool keeper_looks; /* at stop_count, before the next input reaches a program */
	atomic_uint stop_count;

	/* Under the machine's lock. */
	uint64_t stopped_ns; /* when, on the host's clock, or 0 if they run */
	bool just_loaded;    /* the guest has yet to wake, which will set its wall clock */
	uint64_t tsc, clock_ns, deadlines[MAX_VCPUS];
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
	_Atomic enum machine_phase phase;
	atomic_bool has_met_goal; /* in whatever phase; until it is live again */
	atomic_uint holds;
	unsigned int runners; /* the threads of vCPUs and devices that are not parked */
	_Atomic enum ending ending;
	_Atomic enum ending halt; /* for MACHINE_HALTED */
	struct error failure;	  /* for ENDING_FAILURE */
	struct clocks clocks;

	_Atomic uint64_t first_run_ns; /* when a vCPU first entered KVM_RUN */
};

/* These two are in create.c. `cpuid` is NULL to offer what the host has. */
struct machine *machine_create(struct ram *ram, struct console *console,
			       const struct machine_model *model, const struct cpuid *cpuid,
			       struct error *err);
void machine_destroy(struct machine *machine);

/* The rest is in life-cycle.c. */

/* Any thread may call this, a vCPU's too. It stays where it is unless the move is legal. */
void machine_move(struct machine *machine, enum machine_phase to);

/* Tells the vCPUs to stop, and returns at once. */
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
