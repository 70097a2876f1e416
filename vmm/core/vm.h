/*
 * One VM in this process, from its first instruction to an exit status. A front end gives it a
 * configuration and a table of operations, and keeps its own options. All of it is for the main
 * thread, unless a comment says otherwise.
 */
#pragma once

#include "vmm/core/baseline.h"
#include "vmm/core/halt.h"
#include "vmm/core/input.h"
#include "vmm/core/operation.h"
#include "vmm/core/resume.h"
#include "vmm/core/stats.h"
#include "vmm/core/waker.h"
#include "vmm/devices/options.h"
#include "vmm/devices/virtio/vsock.h"
#include "vmm/machine/saved-machine.h"
#include "vmm/machine/x86/boot.h"

#define DEFAULT_WAKE_LIMIT_S 60
#define MAX_VM_OUTPUTS	     4

/* A file that the front end writes, and that none of the guest's may therefore be. */
struct vm_output {
	const char *path; /* may be NULL */
	const char *role; /* unless NULL, no save may replace it either */
};

/* All zeros is a VM that runs until its guest ends. */
struct vm_config {
	struct device_options devices;
	struct chain_options chain;
	enum tracking tracking;
	bool no_seccomp;
	bool lingers;	       /* after its guest has halted, so that it can be rebooted */
	bool keeps_free_pages; /* see ram.h */
	bool inherits_secrets; /* as a fork of a guest that has some */

	/* Its goal is the agent's job, or else this text on its console. It may have neither. */
	struct agent_config agent;
	const char *awaited;
	bool saves_at_goal; /* so the goal waits for an arrival too, and to miss it loses a snapshot
			     */

	bool rewinds; /* a restored guest may be asked to */
	bool ends_after_rewind;
	uint64_t keep_bytes; /* for that; see rewinder.h */

	struct vm_output outputs[MAX_VM_OUTPUTS];
};

/* What the serial port is joined to. Each is -1 for none; console.h describes all but the input. */
struct vm_serial {
	int fd, log_fd, far_fd;
	int input_fd;
	const char *bounded_path;
	bool is_hidden; /* from the user, who is therefore shown its last lines after a failure */
};

struct vm;

/* Each is optional. */
struct vm_ops {
	/* In place of ram_restore(). */
	int (*load_ram)(struct vm *vm, struct snapshot *snapshot, const struct strategy *strategy,
			struct error *err);
	/* The machine has notified. */
	void (*changed)(struct vm *vm);
	/* The guest stands at its goal, and is not being saved or moved. Without this, it ends. */
	void (*at_goal)(struct vm *vm);
	/* It has ended, and is about to be waited for. */
	void (*ending)(struct vm *vm);
	/* It has been waited for, and its end explained. Its memory can still be read. */
	void (*ended)(struct vm *vm);
	/* On any thread: the process is about to exit, with no vm_close(). */
	void (*abandoned)(struct vm *vm);
};

/* A front end may use its loop, its timeline, its machine and its RAM, and sets no other field. */
struct vm {
	const struct vm_ops *ops;
	struct vm_config config;
	struct timeline timeline;
	struct loop loop;
	struct watch machine_watch, signal_watch;

	struct console console;
	bool hides_console;
	struct ram ram;
	struct machine *machine;
	struct guest_files files;
	struct saved_machine *rewind_point; /* NULL for a guest that cannot be rewound */
	bool lets_go_of_source;
	/* What a guest that can be rewound has its RAM from: a snapshot, under any layers of forks.
	 */
	struct snapshot *base;	    /* may be NULL even then; the next holds it */
	struct page_source *source; /* may be NULL */

	/* vm.c lists these in its table of parts. */
	struct halt_watch halt;
	struct waker waker;
	struct resume resume;
	struct input input;

	struct operation_slot slot;

	struct {
		bool met_goal;	    /* and the front end has been told */
		bool failed;	    /* and it has been reported */
		bool loss_reported; /* of writes to a disk */
		int signal_number;
		atomic_bool is_final; /* any thread may read this */
	} outcome;
};

/* In vm.c. */

/* For a file to add to, or standard output if the path is NULL. It has no input yet. */
int vm_serial_open(struct vm_serial *serial, const char *path, struct error *err);

/* Takes over the serial port's outputs. Call vm_close() afterwards. */
void vm_init(struct vm *vm, const struct vm_ops *ops, const struct vm_config *config,
	     const struct vm_serial *serial);

/* Call once, before KVM gets anything that a stranger sent. No program can run after it. */
int vm_confine(struct vm *vm, struct error *err);

/* Runs the machine until it ends. Reports what goes wrong, and returns the exit status. */
int vm_run(struct vm *vm);

/* If a signal has ended the VM, this does not return. */
void vm_close(struct vm *vm);

/* For what sets a VM up, once it has RAM. `cpuid` is as for machine_create(). */
int vm_create_machine(struct vm *vm, const struct machine_model *model, const struct cpuid *cpuid,
		      struct error *err);

/* For a machine that is parked: resets it as machine_reset() does, and every part with it. */
int vm_reset(struct vm *vm, const struct saved_machine *saved, struct rewind_totals *totals,
	     struct error *err);

/* In boot.c and restore.c. The first three set up the RAM and the machine. */

int vm_boot(struct vm *vm, const struct boot_config *config, uint64_t ram_bytes, bool huge,
	    struct error *err);
int vm_restore(struct vm *vm, const char *path, struct strategy strategy, struct error *err);
int vm_restore_from(struct vm *vm, struct snapshot *snapshot, struct strategy strategy,
		    struct error *err);

/* The steps of a restore, for others that set a VM up. The first makes it the hooks' context. */
void vm_set_pager_hooks(struct vm *vm, struct pager_hooks *hooks);
int vm_load_ram(struct vm *vm, struct snapshot *snapshot, struct strategy strategy,
		struct error *err);
int vm_open_devices(struct vm *vm, struct snapshot *snapshot, struct saved_machine *saved,
		    struct error *err);

/* Boots it again, with RAM that can be discarded. A failure that has changed anything ends it. */
int vm_reboot(struct vm *vm, const struct boot_config *config, struct error *err);

/* In requests.c. save.h and migration/ have the requests that take a while. */

enum vm_request {
	VM_RESUME,
	VM_SAVE,
	VM_MIGRATE,
	VM_REWIND,
	VM_REBOOT,
	VM_FORK,
};

/* Fails with the reason, if the VM's phase or its operation rules a request out for now. */
int vm_check(const struct vm *vm, enum vm_request request, struct error *err);

/* These two are never refused. The first returns before the guest has parked. */
void vm_pause(struct vm *vm);
void vm_quit(struct vm *vm);

int vm_resume(struct vm *vm, struct error *err);

/* Lets a guest go on from its goal. With the second, that is yet to be met again. */
void vm_pass_goal(struct vm *vm);
void vm_renew_goal(struct vm *vm);

/* Whether the guest has woken, and has whatever agent it needs. */
bool vm_is_ready(const struct vm *vm);

/* Carries a TCP connection to a port of the guest. Takes over fd, even on failure. */
int vm_connect(struct vm *vm, int fd, uint16_t guest_port, enum vsock_client kind,
	       struct error *err);

#define HOLDS_SECRETS "holds the secrets that the guest was given; keep it as safe as those"

bool vm_has_secrets(const struct vm *vm);

/* In rewind.c. */

struct rewind_result {
	struct rewind_totals pages;
	uint64_t duration_ns;
};

/* Says why the guest cannot be rewound, now or ever. If it can, sets up what that takes. */
int vm_prepare_rewind(struct vm *vm, struct error *err);

/*
 * Puts it back to its snapshot, in place. It then wakes as after a restore, once it is not paused.
 * A failure that has changed anything ends it.
 */
int vm_rewind(struct vm *vm, struct rewind_result *result, struct error *err);

/* The same for any snapshot of this guest, which becomes the parent of its next diff. */
int vm_rewind_to(struct vm *vm, struct snapshot *snapshot, struct rewind_result *result,
		 struct error *err);

/* Fails if the guest writes to a disk's file. `consequence` goes after "which". */
int vm_check_disks_unwritten(const struct vm *vm, const char *consequence, struct error *err);

/* In ending.c. */

/* Reports an error, which makes the exit status 1. */
void vm_fail(struct vm *vm, const struct error *err);

/* For any thread, when guest memory cannot be loaded: ends the process. */
_Noreturn void vm_abandon(struct vm *vm, const struct error *err);

/* For vm_run(), once the machine has ended: writes what is left, and returns the exit status. */
int vm_conclude(struct vm *vm);
