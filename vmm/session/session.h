/*
 * The front end of `thaw run`, `restore`, `receive` and `build`: a VM with a control socket and
 * published ports, and with files to write at its end.
 */
#pragma once

#include "vmm/core/fork.h"
#include "vmm/core/save.h"
#include "vmm/host/names.h"
#include "vmm/host/report.h"
#include "vmm/host/socket.h"
#include "vmm/qmp/control.h"
#include "vmm/session/service.h"

/* Each path is NULL unless it was asked for. */
struct session_options {
	struct vm_config vm;
	const char *console, *control;
	const char *snapshot; /* of the guest at its goal */
	bool diff;
	bool interim; /* it is about to be packed, so it is written quickly and not announced */
	const char *stats, *record;
	struct port_list publish;
	struct name *name; /* may be NULL */
	bool detach;
	int detach_fd; /* 0 unless this process comes from detach_fork() */
};

struct session {
	struct vm vm;
	const struct session_options *options;
	struct output *snapshot, *stats, *record;
	struct save save;
	struct meter meter;
	struct service service;
	struct listener listener;
	struct control *control; /* may be NULL */
};

/*
 * Creates the outputs and the sockets, so that a bad path fails before the guest has done any work.
 * `origin` is what `thaw ps` shows. The caller then sets the VM up, and runs it. Call
 * session_close() afterwards, even if this fails.
 */
int session_open(struct session *session, const struct session_options *options, const char *origin,
		 struct error *err);

/* If a signal has ended the VM, this does not return. */
void session_close(struct session *session);

/* Each does all of that, reports what goes wrong, and returns the exit status. */
int session_boot(const struct session_options *options, const struct boot_config *config,
		 uint64_t ram_bytes, bool huge);
int session_restore(const struct session_options *options, const char *path,
		    struct strategy strategy);
int session_fork(const struct session_options *options, const char *parent,
		 const struct fork_image *image);
