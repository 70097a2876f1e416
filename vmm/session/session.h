/* The life of one machine in this process, from its first instruction to our exit status. */
#pragma once

#include "vmm/devices/options.h"
#include "vmm/host/report.h"
#include "vmm/machine/x86/boot.h"
#include "vmm/session/agent/task.h"
#include "vmm/session/halt.h"
#include "vmm/session/input.h"
#include "vmm/session/migration/departure.h"
#include "vmm/session/resume.h"
#include "vmm/session/rewind.h"
#include "vmm/session/save-thread.h"
#include "vmm/session/service.h"
#include "vmm/session/stats.h"

#define DEFAULT_WAKE_LIMIT_S 60

struct session;

/* A front end that speaks for the session on a socket. */
struct monitor {
	void (*update)(struct monitor *monitor); /* the machine has notified, or has ended */
	void (*close)(struct monitor *monitor);
};

/* Each is NULL unless it was asked for. */
struct session_options {
	const char *control;
	/* For `control`: takes over the listening socket, and sets the session's monitor. */
	int (*serve_control)(struct session *session, int listen_fd, struct error *err);
	const char *snapshot, *snapshot_on;
	const char *exit_on;
	const char *stats;
	const char *record;
	const char *console;
	struct chain_options chain;
	struct agent_job *job;
	unsigned int wait_s;	   /* for the agent, if it is needed */
	unsigned int wake_limit_s; /* for a restored guest; 0 for the default */
	bool irreplaceable; /* no snapshot has this guest, so passing that limit does not end it */
	bool is_no_clone;   /* it has moved here, so its hooks are not run */
	const struct clone_settings *settings;
	struct device_options devices;
	bool diff;    /* of `snapshot` */
	bool interim; /* it is about to be packed, so it is written quickly and not announced */
	bool no_seccomp;
	enum tracking tracking;
	struct port_list publish;
	enum agent_need agent_need; /* beyond what the other options imply */
	bool detach;
	bool rewinds;	     /* a restored guest may be asked to */
	uint64_t keep_bytes; /* for that; see rewinder.h */
	bool ends_after_rewind;
};

/* All of it is the main thread's. The caller sets up the RAM and the machine. */
struct session {
	struct session_options options;
	struct timeline timeline;
	struct console console;
	struct ram ram;
	struct machine *machine;

	/* The caller may change these before it runs. The first is for a restore. */
	int (*load_ram)(struct ram *ram, struct snapshot *snapshot, const struct strategy *strategy,
			struct error *err);
	int input_fd;				    /* for the console, or -1 */
	void (*on_change)(struct session *session); /* the machine has notified */
	void (*on_end)(struct session *session); /* it has ended, and is about to be waited for */

	struct output *snapshot, *stats, *record;
	struct loop loop;
	struct watch machine_watch, signal_watch, waking_watch;
	struct halt_watch halt;
	struct agent_task agent_task;
	struct resume resume;
	struct input input;
	struct save_thread save_thread;
	struct guest_files files;
	struct departure departure;
	struct service service;
	struct rewind_point rewind_point;
	struct listener listener; /* for `control` */
	struct monitor *monitor;  /* may be NULL */
	struct meter meter;
	bool under_way;	    /* the guest has run, and what serves it has been started */
	bool arrived;	    /* the text was printed, or the job has ended */
	bool failed;	    /* and it has been reported */
	bool loss_reported; /* of writes to a disk */
	atomic_bool over;   /* any thread may read this */
	int signal_number;
};

/*
 * Creates the outputs and the socket, so that a bad path fails before the guest has done any work.
 * Call session_close() afterwards, even if this fails.
 */
int session_open(struct session *session, const struct session_options *options, struct error *err);

/* Call once, before KVM gets anything that a stranger sent. No program can run after it. */
int session_confine(struct session *session, struct error *err);

/* Runs the machine until it ends. Reports what goes wrong, and returns the exit status. */
int session_run(struct session *session);

/* If a signal ended the session, this does not return. */
void session_close(struct session *session);

/* Each of these sets up the RAM and the machine. The last borrows an open snapshot. */
int session_boot(struct session *session, const struct boot_config *config, uint64_t ram_bytes,
		 bool huge, struct error *err);
int session_restore(struct session *session, const char *path, struct strategy strategy,
		    struct error *err);
int session_restore_from(struct session *session, struct snapshot *snapshot,
			 struct strategy strategy, struct error *err);

/* Boots the machine again, with RAM that can be discarded. After a failure it must be ended. */
int session_reset(struct session *session, const struct boot_config *config, struct error *err);

/* Sets those that the session needs, and makes it their context. */
void session_set_pager_hooks(struct session *session, struct pager_hooks *hooks);

/* Opens the devices that were saved, for a machine that has just been created. */
int session_open_devices(struct session *session, struct snapshot *snapshot,
			 struct saved_machine *saved, struct error *err);

/* Once the guest has run: starts what thaw wants of the agent, for the first time or again. */
int session_start_agent_task(struct session *session, struct error *err);

/* Whether the guest's console goes somewhere other than standard output. */
static inline bool session_hides_console(const struct session *session)
{
	return session->options.console || session->options.job || session->options.detach;
}

#define HOLDS_SECRETS "holds the secrets that the guest was given; keep it as safe as those"

static inline bool session_has_secrets(const struct session *session)
{
	return session->options.settings && session->options.settings->secret_count;
}

/* Fails while the guest is being saved or moved. */
int session_check_idle(const struct session *session, struct error *err);

/* For any thread, when guest memory cannot be loaded: ends the process. */
_Noreturn void session_abandon(struct session *session, const struct error *err);

/* Reports an error, which makes the exit status 1. */
void session_fail(struct session *session, const struct error *err);

/* Once the machine has ended: reports why, unless that is what was asked for. */
void session_explain_ending(struct session *session);

/* Then: how the guest's program ended, as a shell would give it. */
int session_program_status(const struct session *session);
