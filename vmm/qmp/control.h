/* The control socket of a machine: its commands and its events. docs/qmp.md describes them. */
#pragma once

#include "vmm/qmp/server.h"
#include "vmm/saver.h"
#include "vmm/socket.h"
#include "vmm/stats.h"

struct control {
	/* Set by the owner, before the loop runs. */
	struct machine *machine;
	struct saver *saver;
	const struct timeline *timeline;

	struct listener listener;
	struct qmp_server *server;
	struct qmp_request *saving; /* the command that the saver is working for */
	bool stopped;		    /* as the clients were last told */
	bool quit;		    /* one of them asked for the end */
};

int control_open(struct control *control, const char *path, struct loop *loop, struct error *err);

/* Tells the clients if the machine has stopped or resumed. */
void control_update(struct control *control);

/* Tells them how it ended, if it ran. Like control_update(), does nothing if it was never opened.
 */
void control_close(struct control *control);
