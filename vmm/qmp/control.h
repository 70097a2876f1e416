/* The control socket of a machine: its commands and its events. docs/qmp.md describes them. */
#pragma once

#include "vmm/qmp/server.h"
#include "vmm/session/session.h"

struct control {
	struct monitor monitor;
	struct session *session;
	struct qmp_server *server;
	struct qmp_request *saving;    /* the command that the saving thread is working for */
	struct qmp_request *migrating; /* likewise for the migration */
	enum departure_phase phase;    /* as the clients were last told */
	bool stopped;		       /* as the clients were last told */
	bool quit;		       /* one of them asked for the end */
	bool ending_reported;
	uint64_t balloon_bytes; /* as they were last told; 0 at first */
};

/* Becomes the session's monitor. Takes over a socket that is listening, and non-blocking. */
int control_serve(struct session *session, int listen_fd, struct error *err);

static inline struct control *control_of(struct session *session)
{
	return container_of(session->monitor, struct control, monitor);
}

/* As the command "stop". */
void control_stop(struct control *control);

/* In events.c. These tell the clients what has changed about the machine, and how it has ended. */
void control_report_changes(struct control *control);
void control_report_ending(struct control *control, enum ending ending);

/* In save.c and migrate.c. */
void control_snapshot(void *context, struct qmp_request *request, json_object *arguments);
void control_migrate(void *context, struct qmp_request *request, json_object *arguments);
void control_cancel_migration(void *context, struct qmp_request *request, json_object *arguments);
void control_update_migration(struct control *control);
