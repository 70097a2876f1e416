/* The control socket of a machine: its commands and its events. docs/qmp.md describes them. */
#pragma once

#include "vmm/host/socket.h"
#include "vmm/qmp/server.h"
#include "vmm/session/migration/departure.h"
#include "vmm/session/save-thread.h"
#include "vmm/session/stats.h"

struct control {
	/* Set by the owner, before the loop runs. */
	struct machine *machine;
	struct save_thread *save_thread;
	const struct timeline *timeline;

	struct listener listener;
	struct qmp_server *server;
	struct qmp_request *saving; /* the command that the saving thread is working for */
	struct departure departure;
	struct qmp_request *migrating; /* likewise for that */
	enum departure_phase phase;    /* as the clients were last told */
	bool stopped;		       /* as the clients were last told */
	bool quit;		       /* one of them asked for the end */
	bool ending_reported;
	uint64_t balloon_bytes; /* as they were last told; 0 at first */
};

int control_open(struct control *control, const char *path, struct loop *loop, struct error *err);

/* The same for a socket that is listening already, and non-blocking. Takes it over. */
int control_adopt(struct control *control, int listen_fd, struct loop *loop, struct error *err);

/* Tells the clients, if there can be any, what has changed about the machine. */
void control_update(struct control *control);

/* As the command "stop". */
void control_stop(struct control *control);
void control_report_ending(struct control *control, enum ending ending);

/* Reports the ending, if the machine ran and that has not been done. */
void control_close(struct control *control);

/* The rest is between control.c, save.c and migrate.c. */

/* Fails while the guest is being saved or moved. */
int control_check_idle(const struct control *control, struct error *err);

void control_snapshot(void *context, struct qmp_request *request, json_object *arguments);
void control_migrate(void *context, struct qmp_request *request, json_object *arguments);
void control_cancel_migration(void *context, struct qmp_request *request, json_object *arguments);
void control_update_migration(struct control *control);
