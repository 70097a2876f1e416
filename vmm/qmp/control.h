/* The control socket of a machine: its commands and its events. docs/qmp.md describes them. */
#pragma once

#include "vmm/core/fork.h"
#include "vmm/core/migration/departure.h"
#include "vmm/core/save.h"
#include "vmm/host/ports.h"
#include "vmm/qmp/server.h"

struct control {
	struct vm *vm;
	const struct ports *ports;
	struct qmp_server *server;
	struct save save;
	struct departure departure;
	struct fork fork;
	int fork_fd;		     /* the socket that its descriptors go through */
	struct qmp_request *waiting; /* the command that one of those is working for */
	bool stopped;		     /* as the clients were last told */
	bool quit;		     /* one of them asked for the end */
	bool ending_reported;
	uint64_t balloon_bytes; /* as they were last told; 0 at first */
};

/* Takes over a socket that is listening, and non-blocking. */
struct control *control_create(struct vm *vm, int listen_fd, const struct ports *ports,
			       struct error *err);

/* It may be NULL. With `tell`, the clients hear how the machine has ended, unless they have. */
void control_destroy(struct control *control, bool tell);

/* As the command "stop". */
void control_stop(struct control *control);

/* In events.c. Call the first whenever the machine has notified. */
void control_report_changes(struct control *control);
void control_report_ending(struct control *control, enum ending ending);

/* In save.c, fork.c and migrate.c. */
void control_fork(void *context, struct qmp_request *request, json_object *arguments);
void control_snapshot(void *context, struct qmp_request *request, json_object *arguments);
void control_migrate(void *context, struct qmp_request *request, json_object *arguments);
void control_cancel_migration(void *context, struct qmp_request *request, json_object *arguments);
